import type { JsonObject } from '../../common/json.js'
import { drift, type Habits, type Received, SimulatedDevice, type SimulatorOptions } from '../simulated-device.js'

/**
 * A battery sensor. It obeys `config`, `query`, `update` and `action`, only acknowledges `reboot`, and refuses the
 * rest. Like real firmware, it answers anything under `commands/#` that has a `commandId`.
 */
export class DeiotSimulator extends SimulatedDevice {
  readonly settings: JsonObject = { reportInterval: 60, mode: 'balanced' }
  readonly #root: string
  #firmware = '1.0.0'

  constructor(options: SimulatorOptions) {
    super(options)
    this.#root = `${options.workspace ?? 'default'}/devices/${options.id}`
  }

  protected habits(): Habits {
    const login = { clientId: `device_${this.id}_${Date.now()}`, username: this.id, clean: true }
    return { login, filters: [`${this.#root}/commands/#`], qos: 1 }
  }

  protected handle({ topic, message: { commandId, ...payload } }: Received): void {
    if (!commandId) return
    const answer = (channel: string, status: string, more?: JsonObject): void =>
      this.send(`${this.#root}/commands/${channel}`, { commandId, status, ...more, timestamp: this.clock.now() })
    const type = topic.slice(topic.lastIndexOf('/') + 1)

    if (type === 'reboot') answer('ack', 'in_progress')
    // An unknown type gets its error with no ack before it.
    const data = this.#run(type, payload)
    if (data || type === 'reboot') answer('ack', 'received')
    if (type === 'update') answer('response', 'in_progress', { data: { percent: 50 } })
    if (data) answer('response', 'success', { data })
    else if (type !== 'reboot') answer('response', 'error', { data: { message: `This sensor cannot ${type}` } })
  }

  protected telemetryTopic(): string {
    return `${this.#root}/telemetry/sensors`
  }

  protected reading(step: number): JsonObject {
    const battery = 96 - (Math.floor(step / 10) % 90)
    return { temperature: drift(step, 21, 2), humidity: drift(step + 11, 48, 6), battery }
  }

  #run(type: string, payload: JsonObject): JsonObject | undefined {
    switch (type) {
      case 'config':
        return { settings: Object.assign(this.settings, payload) }
      case 'query':
        return { firmware: this.#firmware, settings: this.settings }
      case 'update':
        if (typeof payload.version === 'string') this.#firmware = payload.version
        return { firmware: this.#firmware }
      case 'action':
        return { done: payload.action ?? null }
      default:
        return undefined
    }
  }
}

export function startDeiot(options: SimulatorOptions): Promise<DeiotSimulator> {
  return new DeiotSimulator(options).start()
}
