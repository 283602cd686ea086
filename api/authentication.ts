import type { FastifyRequest, onRequestHookHandler } from 'fastify'
import type { Actor } from '../access/actors.js'
import { clientAddress } from '../common/addresses.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import { confirmAuthority } from '../runtime/nodes.js'
import { ACCESS_LEVELS, type Access, type Api, type RequestLogin, type Services } from './api.js'

export function bearerToken(request: FastifyRequest): string | undefined {
  return /^bearer\s+(\S+)\s*$/i.exec(request.headers.authorization ?? '')?.[1]
}

export function addressOf(request: FastifyRequest): string {
  return clientAddress(request.raw)
}

/** Refuses a bad token, slowly if this address has shown many. */
export async function refuseToken({ throttle }: Services, address: string): Promise<never> {
  await throttle.attempt(address, 'a bearer token', async () => undefined)
  throw new Refusal('unauthorized', "The token is unknown or has expired. A device's token is for MQTT only")
}

function refusalFor({ role }: Actor, access: Access): Refusal | undefined {
  if (access === 'user' || role?.name === 'admin' || (access === 'operator' && role?.isOperator)) return undefined
  if (access === 'sender')
    return role?.mayAct ? undefined : new Refusal('forbidden', `The role ${role?.name} may only read`)
  return new Refusal('forbidden', `Only an ${access === 'admin' ? 'admin' : 'admin or operator'} may do this`)
}

/** Lets a request through only with the access that its route names, and before its body is read. */
export function guardRoutes(app: Api, services: Services): void {
  const { logins, actors } = services
  app.decorateRequest('actor', null as unknown as Actor)
  app.decorateRequest('proof', null)
  app.decorate('requestLogins', new Map<string, RequestLogin>())
  const admit = async (request: FastifyRequest, login: RequestLogin, access: Access): Promise<void> => {
    const proof = await login.prove(request)
    const actor = proof.isValid() && actors.named(proof.name)
    if (!actor) throw new Refusal('unauthorized', 'The credential has been withdrawn')
    request.actor = actor
    request.proof = proof
    const refusal = refusalFor(actor, access)
    if (refusal) throw refusal
  }
  const guard =
    (hasBody: boolean): onRequestHookHandler =>
    (request, _reply, done) => {
      const { access = 'admin', logins: others } = request.routeOptions.config
      if (access === 'public' || request.is404) return done()
      const token = bearerToken(request)
      const other = token
        ? undefined
        : others?.map((name) => app.requestLogins.get(name)).find((each) => each?.isUsedBy(request))
      if (other) return void (hasBody ? admit(request, other, access) : other.screen(request)).then(() => done(), done)
      if (!token) return done(new Refusal('unauthorized', 'Send the header "Authorization: Bearer <token>"'))
      const proof = request.proof?.isValid() ? request.proof : logins.prove(token)
      const actor = proof && actors.named(proof.name)
      if (!proof || !actor) return void refuseToken(services, addressOf(request)).catch(done)
      request.actor = proof.isForPanel ? { ...actor, isPanel: true } : actor
      request.proof = proof
      if (proof.isForPanel && access === 'admin')
        return done(new Refusal('forbidden', "A panel's token has none of an admin's own rights"))
      done(refusalFor(actor, access))
    }
  app.addHook('onRoute', ({ url, config: { access = 'admin' } = {} }) => {
    if (!ACCESS_LEVELS.includes(access as Access))
      throw new Error(`The access of ${url} must be one of ${ACCESS_LEVELS.join(', ')}, not ${quote(access)}`)
  })
  app.addHook('onRequest', ({ routeOptions: { config } }, _reply, done) => {
    const confirming =
      config.access === 'public' || config.whileCutOff ? undefined : confirmAuthority(services.runtime.nodes, config)
    if (confirming) confirming.then(() => done(), done)
    else done()
  })
  app.addHook('onRequest', guard(false))
  // Again after the body, which its sender can hold back until long after they have lost their rights.
  app.addHook('preValidation', guard(true))
}
