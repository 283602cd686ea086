import type { Device, Principals } from '../../access/principals.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { matches } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Dialect, deviceIdIn } from '../dialects/dialect.js'
import { readLoosely, readRequest, readText } from '../requests.js'
import type { Activity } from './activity.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  activity: Activity
}

type Handler = (device: Device, body: Json, request: Request) => Promise<unknown> | undefined

/** Takes what only a device itself can say, and files what cannot be read under its problems. */
export class DeviceMessages {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  on(dialect: Dialect, filter: string, handle: Handler): void {
    const { runtime, broker, principals, activity } = this.#parts
    broker.intercept(filter, async (request) => {
      const device = principals.device(request.sender.name)
      if (device?.dialect !== dialect.name || deviceIdIn(request.topic, filter) !== device.name) return
      activity.seen(device.name)
      try {
        await handle(device, this.#read(dialect, request), request)
      } catch (error) {
        if (!isRefusal(error) || error.code === 'store_unavailable' || error.code === 'conflict') throw error
        const description = `Could not read a message on ${quote(request.topic)}. ${error.message}`
        runtime.drops.record('unreadable_reply', { device: device.name }, description)
        activity.report(device.name, 'unreadable_reply', description)
      }
    })
  }

  /** Where telemetry comes too, a `nan` is no fault. */
  #read({ telemetryFilter, encodeText }: Dialect, { topic, payload }: Request): Json {
    const { runtime } = this.#parts
    if (encodeText) return readText(payload, runtime)
    const body = telemetryFilter && matches(telemetryFilter, topic) ? readLoosely(payload, runtime) : null
    return typeof body === 'object' && body !== null ? body : readRequest(payload, runtime)
  }
}
