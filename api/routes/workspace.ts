import { Type } from 'typebox'
import { RetryEdit } from '../../router/commands/retry-policies.js'
import type { Api, Services } from '../api.js'

const tags = ['Workspace']
const readers = { access: 'user' } as const
const byType = Type.Object({ type: Type.String() })

export function workspaceRoutes(app: Api, { retryPolicies }: Services): void {
  const retry = '/workspace/config/command-retry'
  app.get(
    retry,
    { config: readers, schema: { summary: 'Read the retry policies', tags } },
    async () => retryPolicies.config,
  )
  app.patch(retry, { schema: { summary: 'Set retry policies', tags, body: RetryEdit } }, ({ body }) =>
    retryPolicies.edit(body),
  )
  app.delete(
    `${retry}/:type`,
    { schema: { summary: "Remove a type's retry policy", tags, params: byType } },
    ({ params }) => retryPolicies.remove(params.type),
  )
}
