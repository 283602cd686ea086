import { PermissionsEdit } from '../../access/permissions.js'
import type { Role } from '../../access/role.js'
import { pageOf } from '../../common/paging.js'
import { Closed, OneOf } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import { RetryEdit } from '../../router/commands/retry-policies.js'
import { SchemasEdit } from '../../router/commands/rules/schemas.js'
import type { Api, Services } from '../api.js'
import { listed, PAGING, pageRequest, readTimeRange, TIME_RANGE } from '../paging.js'

const tags = ['Workspace']
const readers = { access: 'user' } as const
const byType = Type.Object({ type: Type.String() })
const byRole = Type.Object({ role: Type.String() })
const Text = Type.Optional(Type.String())
const AuditFilter = Closed({
  ...PAGING,
  ...TIME_RANGE,
  actor: Text,
  action: Text,
  target: Text,
  outcome: Type.Optional(OneOf(['ok', 'refused'])),
})

export function roleView({ name, isBuiltIn, permissions }: Role): object {
  return { name, builtIn: isBuiltIn, ...permissions }
}

export function workspaceRoutes(app: Api, { retryPolicies, schemas, roles, audit, signer, zone }: Services): void {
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

  const schemaPath = '/workspace/config/command-schemas'
  app.get(schemaPath, { config: readers, schema: { summary: 'Read the payload schemas', tags } }, async () => ({
    schemas: schemas.all,
  }))
  app.post(schemaPath, { schema: { summary: 'Set payload schemas', tags, body: SchemasEdit } }, async ({ body }) => ({
    schemas: await schemas.set(body.schemas),
  }))
  app.delete(
    `${schemaPath}/:type`,
    { schema: { summary: "Remove a type's schema", tags, params: byType } },
    async ({ params }) => ({
      schemas: await schemas.remove(params.type),
    }),
  )

  const withWarning = (role: Role): object => ({ ...roleView(role), warning: roles.warningOf(role) })
  const permissions = '/workspace/roles/:role/permissions'
  app.get(
    '/workspace/roles',
    { schema: { summary: 'List roles', tags, querystring: Closed(PAGING) } },
    async ({ query }, reply) => listed(reply, pageOf(roles.all(), pageRequest(query))).map(withWarning),
  )
  app.get(permissions, { schema: { summary: 'Read a role', tags, params: byRole } }, async ({ params }) =>
    withWarning(roles.get(params.role)),
  )
  app.patch(
    permissions,
    { schema: { summary: 'Make or change a role', tags, params: byRole, body: PermissionsEdit } },
    async ({ params, body }) => withWarning(await roles.edit(params.role, body)),
  )
  app.delete(
    '/workspace/roles/:role',
    { schema: { summary: 'Delete a role that no user has', tags, params: byRole } },
    async ({ params }) => roleView(await roles.remove(params.role)),
  )

  app.get(
    '/audit',
    { schema: { summary: 'List the audit log', tags, querystring: AuditFilter } },
    async ({ query }, reply) =>
      listed(reply, await audit.list({ ...query, ...readTimeRange(query, zone) }, pageRequest(query))),
  )

  app.get(
    '/signing-key.pem',
    { config: readers, schema: { summary: 'The public key of signed commands', tags } },
    async (_, reply) => {
      reply.type('application/x-pem-file')
      return signer.publicKeyPem
    },
  )
}
