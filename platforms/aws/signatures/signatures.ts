import type { IncomingMessage } from 'node:http'
import type { RequestLogin } from '../../../api/api.js'
import { type Admission, ANONYMOUS } from '../../../broker/port.js'
import { isRefusal, Refusal } from '../../../common/errors.js'
import type { PlatformHost } from '../../platform.js'
import { AccessKeys } from './access-keys.js'
import { accessKeyRoutes } from './routes.js'
import { isSigned } from './signed-request.js'
import { Verifier } from './verifier.js'

/** Signature Version 4: a request or a WebSocket that is signed with a user's access key acts as that user. */
export async function attachSignatures({ http, start, runtime, access }: PlatformHost): Promise<void> {
  const { principals, users, gate, throttle, audit } = access
  const keys = new AccessKeys({ runtime, principals, users, gate })
  const verifier = new Verifier({ runtime, keys, throttle })
  await start(keys)
  accessKeyRoutes(http, keys)

  const overHttp: RequestLogin = {
    isUsedBy: ({ raw }) => isSigned(raw),
    screen: ({ raw }) => verifier.screen(raw),
    async prove(request) {
      const proof = await verifier.verify(request.raw, request.body as Buffer | undefined)
      if (principals.user(proof.name)?.mqttOnly)
        throw new Refusal('unauthorized', `${proof.name} may log in over MQTT only. An admin can change that`)
      // A presigned URL's own fields are no part of the route's query.
      const query = request.query as Record<string, unknown>
      for (const name of Object.keys(query)) if (name.startsWith('X-Amz-')) delete query[name]
      return proof
    },
  }
  http.requestLogins.set('signature', overHttp)

  const overWebSocket = async (request: IncomingMessage, address: string): Promise<Admission> => {
    try {
      const { name, isValid } = await verifier.verify(request)
      return { principal: { kind: 'user', name }, isValid }
    } catch (error) {
      const event = { actor: ANONYMOUS, action: 'mqtt.login', target: ANONYMOUS, details: { address } }
      if (isRefusal(error)) void audit.refused(event, error)
      throw error
    }
  }
  gate.addKind({
    admit: ({ request, address }) => (request && isSigned(request) ? overWebSocket(request, address) : undefined),
  })
}
