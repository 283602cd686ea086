import { ADMIN } from '../../access/users.js'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { addressOf, bearerToken } from '../authentication.js'
import { roleView } from './workspace.js'

const tags = ['Logging in']
const config = { access: 'public' } as const
const Secret = Type.String({ maxLength: 1024 })
const Login = Closed({ name: Type.String({ maxLength: 200 }), password: Secret })

export function authRoutes(app: Api, { logins, devices, dialects, host, workspace, zone }: Services): void {
  app.get(
    '/me',
    { config: { access: 'user' }, schema: { summary: 'Who this token is, and where devices connect', tags } },
    async ({ actor }) => ({
      name: actor.name,
      role: actor.role && roleView(actor.role),
      server: {
        workspace,
        dialects: devices.dialectNames,
        describedDialects: Object.fromEntries(
          dialects.firmwareNames.map((name) => {
            const { exampleTopic } = dialects.firmware(name) ?? {}
            return [name, { needsTopic: exampleTopic !== undefined, exampleTopic }]
          }),
        ),
        timezone: zone,
        urls: host.urls(),
        usesBuiltInCa: host.usesBuiltInCa,
      },
    }),
  )

  app.post(
    '/auth/recover',
    {
      config,
      schema: {
        summary: "Replace the admin token, with the key from the server's data folder",
        tags,
        body: Closed({ recoveryKey: Secret }),
      },
    },
    async ({ body }) => ({ name: ADMIN, token: await host.recoverAdmin(body.recoveryKey) }),
  )

  app.post(
    '/auth/login',
    { config, schema: { summary: "Trade a password, or a user's token, for short-lived tokens", tags, body: Login } },
    (request) => logins.logIn(request.body.name.trim(), request.body.password, addressOf(request)),
  )

  app.post(
    '/auth/refresh',
    { config, schema: { summary: 'Get a new access token', tags, body: Closed({ refreshToken: Secret }) } },
    ({ body }) => logins.refresh(body.refreshToken),
  )

  app.post(
    '/auth/logout',
    { config, schema: { summary: 'End a login', tags, body: Closed({ refreshToken: Type.Optional(Secret) }) } },
    async (request) => {
      const token = request.body.refreshToken ?? bearerToken(request)
      if (!token) throw new Refusal('invalid_request', 'Give "refreshToken", or the access token as the bearer')
      await logins.logOut(token)
      return {}
    },
  )
}
