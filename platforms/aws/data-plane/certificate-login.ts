import { TLSSocket } from 'node:tls'
import type { FastifyRequest } from 'fastify'
import type { AccessControl } from '../../../access/access.js'
import { fingerprintOf } from '../../../access/certificates/fingerprint.js'
import type { Device } from '../../../access/principals.js'
import type { RequestLogin } from '../../../api/api.js'
import { addressOf } from '../../../api/authentication.js'
import { Refusal } from '../../../common/errors.js'
import type { Activity } from '../../../router/devices/activity.js'

const fingerprints = new WeakMap<TLSSocket, string>()

/** Empty if the client has shown no certificate. */
function fingerprintShown({ raw: { socket } }: FastifyRequest): string {
  if (!(socket instanceof TLSSocket)) return ''
  if (!fingerprints.has(socket)) {
    const certificate = socket.getPeerX509Certificate()
    fingerprints.set(socket, certificate ? fingerprintOf(certificate.raw) : '')
  }
  return fingerprints.get(socket) as string
}

/** A device's registered certificate, on the HTTPS port. */
export function certificateLogin({ principals, throttle }: AccessControl, activity: Activity): RequestLogin {
  const deviceOf = async (request: FastifyRequest): Promise<Device> => {
    const fingerprint = fingerprintShown(request)
    const device = principals.deviceWithCertificate(fingerprint)
    if (device) return device
    await throttle.attempt(addressOf(request), 'a certificate', async () => undefined)
    throw new Refusal('unauthorized', `The certificate ${fingerprint} is not registered to a device`)
  }
  return {
    isUsedBy: (request) => fingerprintShown(request) !== '',
    screen: deviceOf,
    async prove(request) {
      const { name, uid } = await deviceOf(request)
      // A device that never uses MQTT is at work all the same, and no claim may take it over.
      activity.seen(name)
      return { name, isValid: () => principals.deviceWithCertificate(fingerprintShown(request))?.uid === uid }
    },
  }
}
