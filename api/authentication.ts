import type { FastifyRequest } from 'fastify'
import type { Actor } from '../access/actors.js'
import { plainAddress } from '../common/addresses.js'
import { Refusal } from '../common/errors.js'
import type { Api, Services } from './api.js'

export function bearerToken(request: FastifyRequest): string | undefined {
  return /^bearer\s+(\S+)\s*$/i.exec(request.headers.authorization ?? '')?.[1]
}

export function addressOf(request: FastifyRequest): string {
  return plainAddress(request.socket.remoteAddress)
}

/** Lets a request through only with the access that its route names, and before its body is read. */
export function guardRoutes(app: Api, { logins, actors, throttle }: Services): void {
  async function refuse(request: FastifyRequest): Promise<never> {
    if (!bearerToken(request)) throw new Refusal('unauthorized', 'Send the header "Authorization: Bearer <token>"')
    await throttle.attempt(addressOf(request), 'a bearer token', async () => undefined)
    throw new Refusal('unauthorized', "The token is unknown or has expired. A device's token is for MQTT only")
  }

  app.decorateRequest('actor', null as unknown as Actor)
  app.addHook('onRequest', (request, _reply, done) => {
    const { access = 'admin' } = request.routeOptions.config
    if (access === 'public' || request.is404) return done()
    const proof = logins.prove(bearerToken(request) ?? '')
    const actor = proof && actors.named(proof.name)
    if (!actor) return void refuse(request).catch(done)
    request.actor = actor
    done(
      access === 'admin' && actor.role?.name !== 'admin'
        ? new Refusal('forbidden', 'Only an admin may do this')
        : undefined,
    )
  })
}
