import { DeviceEdit } from '../../access/devices.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { listedView } from '../../router/discovery/adoption.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Devices']
const params = Type.Object({ key: Type.String() })
const Filter = Closed({ ...PAGING, adopted: Type.Optional(Type.Boolean()) })
const Wish = Closed({
  keys: Type.Optional(Type.Array(Type.String(), { minItems: 1 })),
  all: Type.Optional(Type.Boolean()),
  groups: DeviceEdit.properties.groups,
})

export function discoveredRoutes(app: Api, { discovery, adoption }: Services): void {
  app.get(
    '/discovered',
    { schema: { summary: 'List the devices that have announced themselves', tags, querystring: Filter } },
    async ({ query }, reply) => {
      const found = (await adoption.list()).filter(({ deviceId }) => query.adopted !== (deviceId === null))
      return listed(reply, pageOf(found, pageRequest(query))).map(listedView)
    },
  )

  app.post(
    '/discovered/adopt',
    { schema: { summary: 'Make devices of what has been discovered, all or none', tags, body: Wish } },
    async ({ actor, body }, reply) => {
      const adopted = await adoption.adopt(actor.name, body)
      reply.status(adopted.length > 0 ? 201 : 200)
      const devices = adopted.map(({ name: id, label: name, dialect, groups, described }) => {
        return { id, name, dialect, groups, key: described?.key }
      })
      return { created: devices.length, devices }
    },
  )

  app.delete(
    '/discovered/:key',
    { schema: { summary: 'Forget what has been discovered, until it announces itself again', tags, params } },
    async ({ params: { key } }) => {
      await discovery.forget(key)
      return { key }
    },
  )
}
