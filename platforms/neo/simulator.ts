import { isObject, type JsonObject } from '../../common/json.js'
import { drift, type Habits, type Received, SimulatedDevice, type SimulatorOptions } from '../simulated-device.js'

const HEARTBEAT = 'dt/neo/heartbeat'

const OPERATIONS: JsonObject[] = [
  { module: 'neopolitan', subCommand: 'open', friendlyName: 'Switch the sign on' },
  { module: 'neopolitan', subCommand: 'close', friendlyName: 'Switch the sign off' },
  { module: 'neopolitan', subCommand: 'update', friendlyName: 'Change the text', options: ['say', 'speed', 'wrap'] },
  { module: 'config', friendlyName: 'Change the settings' },
]

/**
 * An LED sign. It keeps a persistent session, sends no ack before its result, and encodes that result twice, as the
 * Python device does.
 */
export class NeoSimulator extends SimulatedDevice {
  readonly display: JsonObject = { open: false, say: '' }
  readonly settings: JsonObject = { brightness: 40 }

  protected habits(): Habits {
    const filters = [`cmd/neo/${this.id}/req`, `dt/neo/operations/${this.id}/req`, `${HEARTBEAT}/req`]
    return { login: { clientId: this.id, username: this.id, clean: false }, filters, qos: 1 }
  }

  protected handle({ topic, message }: Received): void {
    const replyTopic = typeof message.responseTopic === 'string' ? message.responseTopic : topic.replace(/req$/, 'res')
    if (topic === `${HEARTBEAT}/req`) this.send(`${HEARTBEAT}/res`, { clientId: this.id })
    else if (topic.startsWith('dt/')) this.send(replyTopic, { availableOperations: OPERATIONS })
    else this.send(replyTopic, JSON.stringify({ commandResponse: this.#run(message) }))
  }

  protected telemetryTopic(): string {
    return `dt/neo/${this.id}/telemetry`
  }

  protected reading(step: number): JsonObject {
    return { cpuTemperature: drift(step, 47, 4), display: { ...this.display } }
  }

  #run({ module, subCommand = 'update', options }: JsonObject): string | null {
    if (module === 'config') return `Settings: ${JSON.stringify(Object.assign(this.settings, options))}`
    if (!OPERATIONS.some((known) => known.module === module && known.subCommand === subCommand)) return null
    Object.assign(this.display, subCommand === 'update' && isObject(options) ? options : {})
    this.display.open = subCommand !== 'close'
    return this.display.open ? `Showing "${this.display.say}"` : 'The sign is off'
  }
}

export function startNeo(options: SimulatorOptions): Promise<NeoSimulator> {
  return new NeoSimulator(options).start()
}
