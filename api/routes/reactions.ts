import type { Actor } from '../../access/actors.js'
import { pageOf } from '../../common/paging.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { withNewSecret } from '../../router/actions/action.js'
import { firingTrouble, NewReaction, type Reaction, ReactionEdit } from '../../router/reactions/reaction.js'
import type { Api, Services } from '../api.js'
import { idempotencyKey } from '../idempotency-key.js'
import { listed, PAGING, pageRequest } from '../paging.js'

const tags = ['Reactions']
const config = { access: 'user' } as const
const senders = { access: 'sender' } as const
const params = Type.Object({ id: Type.String() })

export function reactionRoutes(app: Api, { reactions, deliveries, receivers, troubles }: Services): void {
  async function withTrouble(reader: Actor, reaction: Reaction): Promise<object> {
    const { reactionId: id, action } = reaction
    const trouble = firingTrouble(reactions.tracks.get(id)) ?? (await troubles.of(id, action))
    return { ...reactions.view(reader, reaction), trouble }
  }

  app.post(
    '/reactions',
    { config: senders, schema: { summary: 'Add a reaction', tags, body: NewReaction } },
    async (request, reply) => {
      const { actor, body } = request
      reply.status(201)
      const reaction = await reactions.create(actor, body, idempotencyKey(request))
      await receivers.revive(reaction.action.webhook, body)
      return withNewSecret(await withTrouble(actor, reaction), reaction.action, body)
    },
  )

  app.get(
    '/reactions',
    { config, schema: { summary: 'List reactions', tags, querystring: Closed(PAGING) } },
    async ({ actor, query }, reply) =>
      Promise.all(
        listed(reply, pageOf(reactions.list(actor), pageRequest(query))).map((each) => withTrouble(actor, each)),
      ),
  )

  app.get(
    '/reactions/:id',
    { config, schema: { summary: 'Read a reaction', tags, params } },
    async ({ actor, params }) => withTrouble(actor, reactions.get(actor, params.id)),
  )

  app.patch(
    '/reactions/:id',
    { config: senders, schema: { summary: 'Change, pause or resume a reaction', tags, params, body: ReactionEdit } },
    async ({ actor, params, body }) => {
      const before = reactions.get(actor, params.id)
      const reaction = await reactions.edit(actor, params.id, body)
      await receivers.revive(reaction.action.webhook, body)
      return withNewSecret(await withTrouble(actor, reaction), reaction.action, body, before.action)
    },
  )

  app.get(
    '/reactions/:id/deliveries',
    {
      config,
      schema: { summary: "List the attempts to call a reaction's webhook", tags, params, querystring: Closed(PAGING) },
    },
    async ({ actor, params, query }, reply) =>
      listed(reply, await deliveries.attempts(actor, reactions.get(actor, params.id).reactionId, pageRequest(query))),
  )

  app.delete(
    '/reactions/:id',
    { config: senders, schema: { summary: 'Delete a reaction', tags, params } },
    ({ actor, params }) => reactions.remove(actor, params.id),
  )
}
