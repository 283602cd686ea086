import type { FastifyRequest } from 'fastify'
import { grantsAny } from '../../access/role-topics.js'
import { Refusal } from '../../common/errors.js'
import { payloadView } from '../../common/payloads.js'
import { Closed } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { timeOrNull } from '../../common/time.js'
import { filterFault } from '../../common/topics.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { addressOf } from '../authentication.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Retained messages']
const filter = Type.Optional(Type.String({ description: 'An MQTT filter. In a URL, # is written %23' }))
const dryRun = Type.Optional(Type.Boolean({ description: 'Only count them' }))
const action = 'retained.clear'

function readFilter({ url }: FastifyRequest, given = ''): string {
  // A + that was typed into the URL as it is has become a space. An encoder would have escaped the slashes too.
  const hasTypedPlus = /[?&]filter=([^&]*\/)?\+(\/|&|$)/.test(url)
  const filter = hasTypedPlus ? given.replace(/(?<=^|\/) (?=\/|$)/g, '+') : given
  const fault = filter ? filterFault(filter) : 'give one, such as ?filter=home/%23 (in a URL, # is written %23)'
  if (fault) throw new Refusal('invalid_topic', `filter: ${fault}`, { field: 'filter' })
  return filter
}

export function retainedRoutes(app: Api, { broker, audit }: Services): void {
  const { retained } = broker.inspection

  app.get(
    '/retained',
    {
      config: { access: 'user' },
      schema: {
        summary: 'List the retained messages that you may receive',
        tags,
        querystring: Closed({ ...PAGING, filter }),
      },
    },
    async (request, reply) => {
      const { actor, query } = request
      const wanted = query.filter ? readFilter(request, query.filter) : undefined
      const found = await retained.list(wanted, (topic) => actor.rights.mayReceive(topic), pageRequest(query))
      return listed(reply, found).map(({ topic, qos, bytes, storedAt, payload }) => {
        const truncated = payload.length < bytes
        return { topic, qos, bytes, storedAt: timeOrNull(storedAt), ...payloadView(payload, truncated), truncated }
      })
    },
  )

  app.delete(
    '/retained',
    {
      config: { access: 'sender', audit: { action, refusalsOnly: true } },
      schema: {
        summary: 'Clear the retained messages where you may publish',
        tags,
        querystring: Closed({ filter, dryRun }),
      },
    },
    async (request) => {
      const { name, role, rights } = request.actor
      const { publish, fallback } = role?.permissions.mqtt ?? {}
      if (!grantsAny(publish) && !grantsAny(fallback?.publish))
        throw new Refusal('forbidden', `${name} may not publish, and so may not clear retained messages`)
      const target = readFilter(request, request.query.filter)
      let [deleted, kept] = [0, 0]
      const mayClear = (topic: string): boolean => {
        // Another broker's bridge leaves its state where nobody else may publish.
        if (role?.name === 'admin' || rights.mayPublish(topic)) return true
        if (rights.mayReceive(topic)) kept++
        return false
      }
      if (request.query.dryRun)
        return { deleted: (await retained.list(target, mayClear, { offset: 0, limit: 0 })).total, dryRun: true }
      const record = (): Promise<void> =>
        audit.record({ actor: name, action, target, details: { address: addressOf(request), deleted } })
      try {
        for await (const count of retained.clear(target, mayClear)) deleted += count
      } catch (error) {
        if (deleted > 0) await record()
        throw error
      }
      if (deleted === 0 && kept > 0) throw new Refusal('forbidden', `${name} may not publish to ${quote(target)}`)
      await record()
      return { deleted }
    },
  )
}
