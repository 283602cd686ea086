import type { Audit } from '../../access/audit.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import type { Reach } from '../described/reach.js'
import { deviceIdIn } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'

interface Parts extends Pick<Reach, 'described' | 'carriers'> {
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
  audit: Audit
}

/** A publish straight to a device's command topic passes by schemas and approval, so it is put on record. */
export class MqttAudit {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, dialects, described } = this.#parts
    described.onCommand = (request) => this.#recordDescribed(request)
    dialects.each(({ name, transport, commandFilter }) => {
      const filter = transport?.directFilter ?? commandFilter
      broker.intercept(filter, (request) => this.#record(request, deviceIdIn(request.topic, filter), name))
    })
  }

  async #recordDescribed({ sender, peer, topic, payload }: Request): Promise<void> {
    const { described, carriers, audit } = this.#parts
    // Firmware may ask itself a question, or report on the topic on which it is commanded.
    const isOwn = (id: string): boolean =>
      sender.name === id ||
      (carriers.isSpeaker(id, peer) && (payload.length === 0 || described.reporting.idsFor(topic).has(id)))
    const [target] = [...described.commanded.idsFor(topic)].filter((id) => !isOwn(id))
    if (target) await audit.record({ actor: sender.name, action: 'mqtt.publish', target, details: { topic } })
  }

  async #record({ sender, topic }: Request, deviceId: string, dialect: string): Promise<void> {
    const { principals, audit } = this.#parts
    if (sender.name === deviceId || principals.device(deviceId)?.dialect !== dialect) return
    await audit.record({ actor: sender.name, action: 'mqtt.publish', target: deviceId, details: { topic } })
  }
}
