import type { Audit } from '../../access/audit.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { deviceIdIn } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'

interface Parts {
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
    const { broker, dialects } = this.#parts
    dialects.each(({ name, transport, commandFilter }) => {
      const filter = transport?.directFilter ?? commandFilter
      broker.intercept(filter, (request) => this.#record(request, deviceIdIn(request.topic, filter), name))
    })
  }

  async #record({ sender, topic }: Request, deviceId: string, dialect: string): Promise<void> {
    const { principals, audit } = this.#parts
    if (sender.name === deviceId || principals.device(deviceId)?.dialect !== dialect) return
    await audit.record({ actor: sender.name, action: 'mqtt.publish', target: deviceId, details: { topic } })
  }
}
