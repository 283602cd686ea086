import { isObject, type JsonObject } from '../../common/json.js'
import { drift, type Habits, type Received, SimulatedDevice, type SimulatorOptions } from '../simulated-device.js'
import { jobsTopic } from './jobs/dialect.js'

const STEPS = ['downloading', 'verifying', 'installing']
const STEP_MS = 400

/**
 * A gateway that takes jobs one at a time, and reports through its shadow. It obeys `firmware`, which needs a `version`,
 * and `config`, and rejects the rest.
 */
export class AwsSimulator extends SimulatedDevice {
  firmware = '1.0.0'
  readonly settings: JsonObject = {}
  #running: string | undefined

  protected habits(): Habits {
    const filters = [jobsTopic(this.id, 'notify-next'), jobsTopic(this.id, 'start-next', 'accepted')]
    return { login: { clientId: this.id, username: this.id, clean: true }, filters, qos: 1 }
  }

  protected override greet(): void {
    this.send(jobsTopic(this.id, 'start-next'), {})
  }

  protected handle({ topic, message: { execution } }: Received): void {
    if (!isObject(execution) || !isObject(execution.jobDocument) || this.#running) return
    const { operation, ...payload } = execution.jobDocument
    const jobId = String(execution.jobId)
    if (topic.endsWith('/notify-next')) this.greet()
    else if (operation === 'firmware' && payload.version) this.#install(jobId, String(payload.version), STEPS)
    else if (operation === 'firmware') this.#report(jobId, 'FAILED', { reason: 'The job has no "version"' })
    else if (operation !== 'config') this.#report(jobId, 'REJECTED', { reason: 'This gateway has no such operation' })
    else this.#report(jobId, 'SUCCEEDED', { settings: JSON.stringify(Object.assign(this.settings, payload)) })
  }

  protected telemetryTopic(): string {
    return `$aws/things/${this.id}/shadow/update`
  }

  protected reading(step: number): JsonObject {
    return { state: { reported: { firmware: this.firmware, signal: drift(step, -67, 5) } } }
  }

  #install(jobId: string, version: string, [step, ...rest]: string[]): void {
    this.#running = step && jobId
    if (step) {
      this.#report(jobId, 'IN_PROGRESS', { step })
      this.clock.after(STEP_MS, () => this.#install(jobId, version, rest))
      return
    }
    this.firmware = version
    this.send(this.telemetryTopic(), { state: { reported: { firmware: version } } })
    this.#report(jobId, 'SUCCEEDED', { version })
    // The job may have been cancelled meanwhile, and the next one announced while this one ran.
    this.greet()
  }

  #report(jobId: string, status: string, statusDetails: JsonObject): void {
    this.send(jobsTopic(this.id, jobId, 'update'), { status, statusDetails })
  }
}

export function startAws(options: SimulatorOptions): Promise<AwsSimulator> {
  return new AwsSimulator(options).start()
}
