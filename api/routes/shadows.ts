import type { TopicRights } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { checkNames } from '../../router/shadows/names.js'
import { type Operation, type ShadowId, shadowTopic } from '../../router/shadows/topics.js'
import type { Api, Services } from '../api.js'
import { awsErrorHeaders } from '../aws-errors.js'

const tags = ['Shadows']
const params = Type.Object({ thing: Type.String() })
const querystring = Closed({
  name: Type.Optional(Type.String({ description: 'A named shadow. Without it, the classic one' })),
})
const Paging = Closed({
  pageSize: Type.Optional(Type.Integer({ minimum: 1, maximum: 100, description: '25 unless given' })),
  nextToken: Type.Optional(Type.String({ description: 'From the page before' })),
})

interface ShadowCall {
  params: { thing: string }
  query: { name?: string }
  actor: { rights: TopicRights }
}

export function shadowRoutes(app: Api, { shadows }: Services): void {
  const config = {
    access: 'user',
    logins: ['signature'],
    errorHeaders: awsErrorHeaders,
    errorBody: (refusal: Refusal) => shadows.errorDocument(refusal),
  } as const

  app.get(
    '/things/:thing/shadow',
    { config, schema: { summary: 'Read a shadow, with its delta', tags, params, querystring } },
    async (request) => shadows.get(permitted(request, 'get')),
  )

  app.post(
    '/things/:thing/shadow',
    {
      config: { ...config, rawBody: true },
      schema: {
        summary: 'Update or create a shadow',
        description: 'The body is `{"state": {"desired": {…}, "reported": {…}}, "version"?, "clientToken"?}`.',
        tags,
        params,
        querystring,
      },
    },
    async (request) => shadows.update(permitted(request, 'update'), request.body as Buffer | undefined),
  )

  app.delete(
    '/things/:thing/shadow',
    { config: { ...config, rawBody: true }, schema: { summary: 'Delete a shadow', tags, params, querystring } },
    async (request) => shadows.delete(permitted(request, 'delete')),
  )

  app.get(
    '/api/things/shadow/ListNamedShadowsForThing/:thing',
    { config, schema: { summary: "List a thing's named shadows", tags, params, querystring: Paging } },
    async ({ params: { thing }, query, actor }) => {
      checkNames({ thing })
      requireRight(actor.rights, { thing, name: '+' }, 'get')
      return shadows.listNames(thing, query)
    },
  )
}

/** The shadow that a call is about, if the caller could do the same over MQTT. */
function permitted({ params, query, actor }: ShadowCall, operation: Operation): ShadowId {
  const id = { thing: params.thing, name: query.name }
  // First, because a name with a slash or a wildcard would make the topic mean something else.
  checkNames(id)
  requireRight(actor.rights, id, operation)
  return id
}

function requireRight(rights: TopicRights, id: ShadowId, operation: Operation): void {
  const topic = `${shadowTopic(id)}/${operation}`
  if (operation === 'get') {
    if (rights.maySubscribe(`${topic}/accepted`)) return
    throw new Refusal('forbidden', `this needs the right to subscribe to ${topic}/accepted`)
  }
  if (!rights.mayPublish(topic)) throw new Refusal('forbidden', `this needs the right to publish to ${topic}`)
}
