import { hostname } from 'node:os'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { isoTime } from '../../common/time.js'
import { VERSION } from '../../common/version.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

/** Of a node that does not answer and has not been given up yet. */
const UNKNOWN = { address: null, version: null, startedAt: null, connections: null }

export function nodeRoutes(app: Api, { runtime, broker, host }: Services): void {
  const { nodes, clock } = runtime
  const ownId = nodes.id ?? hostname()
  const startedAt = isoTime(clock.now())
  const facts = new NodeQuery(runtime, 'nodes', () => {
    const { connections } = broker.load()
    return { id: ownId, address: host.ownUrl() ?? null, version: VERSION, startedAt, connections }
  })

  async function list(): Promise<object[]> {
    const answers = await facts.ask(null)
    const leader = nodes.leader ?? ownId
    const ids = [ownId, ...nodes.others].sort().reverse()
    return ids.map((id) => ({ id, ...UNKNOWN, ...answers.find((each) => each.id === id), isLeader: id === leader }))
  }

  app.get(
    '/nodes',
    {
      schema: {
        summary: "List the cluster's nodes, or the lone server",
        tags: ['Server'],
        querystring: Closed(PAGING),
      },
    },
    async ({ query }, reply) => listed(reply, pageOf(await list(), pageRequest(query))),
  )
}
