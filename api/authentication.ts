import type { FastifyRequest, onRequestHookHandler } from 'fastify'
import type { Actor } from '../access/actors.js'
import { clientAddress } from '../common/addresses.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import { ACCESS_LEVELS, type Access, type Api, type Services } from './api.js'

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
  const guard: onRequestHookHandler = (request, _reply, done) => {
    const { access = 'admin' } = request.routeOptions.config
    if (access === 'public' || request.is404) return done()
    const token = bearerToken(request)
    if (!token) return done(new Refusal('unauthorized', 'Send the header "Authorization: Bearer <token>"'))
    const proof = request.proof?.isValid() ? request.proof : logins.prove(token)
    const actor = proof && actors.named(proof.name)
    if (!proof || !actor) return void refuseToken(services, addressOf(request)).catch(done)
    request.actor = actor
    request.proof = proof
    if (proof.isForPanel && access === 'admin')
      return done(new Refusal('forbidden', "A panel's token has none of an admin's own rights"))
    done(refusalFor(actor, access))
  }
  app.addHook('onRoute', ({ url, config: { access = 'admin' } = {} }) => {
    if (!ACCESS_LEVELS.includes(access as Access))
      throw new Error(`The access of ${url} must be one of ${ACCESS_LEVELS.join(', ')}, not ${quote(access)}`)
  })
  app.addHook('onRequest', guard)
  // Again after the body, which its sender can hold back until long after they have lost their rights.
  app.addHook('preValidation', guard)
}
