import type { Actor } from '../../access/actors.js'
import type { ClientView } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Clients']
const config = { access: 'user' } as const
const params = Type.Object({ clientId: Type.String() })
const Filter = Closed({
  ...PAGING,
  search: Type.Optional(Type.String({ description: 'Part of a client id, a name or an address' })),
  connected: Type.Optional(Type.Boolean()),
  principal: Type.Optional(Type.String({ description: "One device's or user's clients" })),
})
const Ending = Closed({ session: Type.Optional(Type.Boolean({ description: 'Ends its stored session too' })) })

/** One's own clients and one's devices'. Whoever may subscribe to all presence events learns of all clients anyway. */
function visibleTo(actor: Actor): (principal: { kind: string; name: string }) => boolean {
  const events = '$aws/events/presence/connected/+'
  const seesAll = actor.rights.mayReceive(events)
  return ({ kind, name }) => seesAll || (kind === 'device' ? actor.role?.sees(name) === true : name === actor.name)
}

export function clientRoutes(app: Api, { broker }: Services): void {
  const { clients, refusedLogins } = broker.inspection

  /** One that may not be seen is not told apart from one that is not there. */
  async function find(actor: Actor, clientId: string): Promise<ClientView> {
    const client = await clients.get(clientId)
    if (client && visibleTo(actor)({ kind: client.principalKind, name: client.principal })) return client
    throw new Refusal(
      'unknown_client',
      `There is no connection or stored session with the client id ${quote(clientId)}`,
    )
  }

  app.get(
    '/clients',
    { config, schema: { summary: 'List MQTT connections and stored sessions', tags, querystring: Filter } },
    async ({ actor, query }, reply) => {
      const search = query.search?.trim().toLowerCase()
      const isVisible = visibleTo(actor)
      const found = await clients.list(
        {
          connected: query.connected,
          where: ({ clientId, principal, address = '' }) =>
            (query.principal === undefined || principal.name === query.principal) &&
            (!search || [clientId, principal.name, address].some((text) => text.toLowerCase().includes(search))) &&
            isVisible(principal),
        },
        pageRequest(query),
      )
      return listed(reply, found)
    },
  )

  app.get('/clients/:clientId', { config, schema: { summary: 'Read a client', tags, params } }, ({ actor, params }) =>
    find(actor, params.clientId),
  )

  app.delete(
    '/clients/:clientId',
    {
      config: { audit: { action: 'client.disconnect' } },
      schema: { summary: 'Disconnect a client', tags, params, querystring: Ending },
    },
    async ({ actor, params: { clientId }, query }) => {
      const client = await find(actor, clientId)
      if (client.principalKind === 'bridge')
        throw new Refusal(
          'conflict',
          `${quote(clientId)} is this server's own bridge. Change or delete it under /bridges`,
        )
      await broker.disconnect(clientId, { endSession: query.session })
      return { ...client, connected: false }
    },
  )

  app.get(
    '/refused-logins',
    {
      schema: {
        summary: 'The latest refused MQTT logins and failed TLS handshakes',
        tags,
        querystring: Closed(PAGING),
      },
    },
    async ({ query }, reply) => listed(reply, pageOf(await refusedLogins.list(), pageRequest(query))),
  )
}
