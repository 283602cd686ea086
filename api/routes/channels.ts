import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { ChannelEdit, NewChannel } from '../../router/channels/channel.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Alerts']
const params = Type.Object({ name: Type.String() })
const querystring = Closed(PAGING)
const audited = (action: string) => ({ audit: { action } })

export function channelRoutes(app: Api, { channels, deliveries }: Services): void {
  app.post(
    '/channels',
    { config: audited('channel.create'), schema: { summary: 'Add a channel for alerts', tags, body: NewChannel } },
    async ({ body }, reply) => {
      const channel = await channels.create(body)
      reply.status(201)
      // One that the server has made is shown this once.
      return { ...channels.view(channel), secret: body.secret ? undefined : channel.secret }
    },
  )

  app.get('/channels', { schema: { summary: 'List channels', tags, querystring } }, async ({ query }, reply) =>
    listed(reply, pageOf(channels.list(), pageRequest(query))).map((channel) => channels.view(channel)),
  )

  app.get('/channels/:name', { schema: { summary: 'Read a channel', tags, params } }, async ({ params }) =>
    channels.view(channels.get(params.name)),
  )

  app.patch(
    '/channels/:name',
    { config: audited('channel.change'), schema: { summary: 'Change a channel', tags, params, body: ChannelEdit } },
    async ({ params, body }) => channels.view(await channels.edit(params.name, body)),
  )

  app.delete(
    '/channels/:name',
    { config: audited('channel.delete'), schema: { summary: 'Delete a channel, and what waits for it', tags, params } },
    ({ params }) => channels.remove(params.name),
  )

  app.post(
    '/channels/:name/test',
    {
      config: audited('channel.test'),
      schema: { summary: "Send a message now, and show the service's answer", tags, params },
    },
    ({ actor, params }) => channels.test(params.name, actor.name),
  )

  app.get(
    '/channels/:name/deliveries',
    { schema: { summary: 'List the attempts to send over a channel', tags, params, querystring } },
    async ({ actor, params, query }, reply) =>
      listed(reply, await deliveries.attempts(actor, channels.get(params.name).uid, pageRequest(query))),
  )
}
