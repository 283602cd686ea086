import type { Audit } from '../../access/audit.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { BIOT_UPDATES, biot } from '../dialects/biot.js'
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
    for (const dialect of dialects.all) {
      // A biot device is commanded by writing its shadow.
      const filter = dialect === biot ? BIOT_UPDATES : dialect.commandFilter
      broker.intercept(filter, (request) => this.#record(request, deviceIdIn(request.topic, filter), dialect.name))
    }
  }

  async #record({ sender, topic }: Request, deviceId: string, dialect: string): Promise<void> {
    const { principals, audit } = this.#parts
    if (sender.name === deviceId || principals.device(deviceId)?.dialect !== dialect) return
    await audit.record({ actor: sender.name, action: 'mqtt.publish', target: deviceId, details: { topic } })
  }
}
