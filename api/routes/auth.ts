import { Type } from 'typebox'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import type { Api, Services } from '../api.js'
import { addressOf, bearerToken } from '../authentication.js'

const tags = ['Logging in']
const config = { access: 'public' } as const
const Secret = Type.String({ maxLength: 1024 })
const Login = Closed({ name: Type.String({ maxLength: 200 }), password: Secret })

export function authRoutes(app: Api, { logins }: Services): void {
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
