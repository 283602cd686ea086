import { isObject, type JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { drift, type Habits, type Received, SimulatedDevice, type SimulatorOptions } from '../simulated-device.js'

/**
 * A machine with a heater and a pump. It obeys `config`, `control` and `run_diagnostics`, only accepts `restart`, and
 * rejects the rest. It listens and answers at QoS 0, and never echoes a `commandId`.
 */
export class CococoSimulator extends SimulatedDevice {
  readonly settings: JsonObject = { sampling_interval: 60 }
  readonly switches = { heater: false, pump: false }

  protected habits(): Habits {
    const login = { clientId: `${this.id}-${Date.now()}`, username: `d:${this.id}`, clean: true }
    return { login, filters: [`d/${this.id}/i`], qos: 0 }
  }

  protected override greet(): void {
    this.send(this.telemetryTopic(), { status: 'running' }, 0)
  }

  protected handle({ message }: Received): void {
    if (message.type === 'config' && isObject(message.settings)) {
      Object.assign(this.settings, message.settings)
      this.#answer('config', 'applied')
    } else if (message.type === 'control') {
      this.#control(message)
    } else if (message.action === 'restart') {
      this.#answer('restart', 'accepted')
    } else if (message.action === 'run_diagnostics') {
      this.#answer('run_diagnostics', 'accepted')
      this.#answer('run_diagnostics', 'executing')
      this.#answer('run_diagnostics', 'completed', { faults: 0 })
    } else {
      // A refusal names the wire type, not the action.
      this.#answer(String(message.type), 'rejected', { error: 'This machine has no such action' })
    }
  }

  protected telemetryTopic(): string {
    return `d/${this.id}/s`
  }

  protected reading(step: number): JsonObject {
    const { heater, pump } = this.switches
    return { temperature: drift(step, heater ? 68 : 24, 3), pressure: drift(step, pump ? 3.2 : 1, 0.2), heater, pump }
  }

  #control({ target, state }: JsonObject): void {
    if (target === 'heater' || target === 'pump') {
      this.switches[target] = state === 'on'
      this.#answer('control', `${target}_${state === 'on' ? 'on' : 'off'}`)
    } else {
      this.#answer('control', 'unknown_target', { error: `This machine has no ${String(target)}` })
    }
  }

  #answer(commandType: string, status: string, more?: JsonObject): void {
    const answer = { command_type: commandType, status, device_id: this.id, timestamp: isoTime(this.clock.now()) }
    this.send(this.telemetryTopic(), { ...answer, ...more }, 0)
  }
}

export function startCococo(options: SimulatorOptions): Promise<CococoSimulator> {
  return new CococoSimulator(options).start()
}
