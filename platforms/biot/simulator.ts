import { type Cancel, SECOND } from '../../common/clock.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { drift, type Habits, type Received, SimulatedDevice, type SimulatorOptions } from '../simulated-device.js'

interface Session {
  context: Json
  intervalMs: number
  cancel?: Cancel
}

/**
 * A patient monitor. It completes any command, unless the payload has `abort`, and measures during any usage session.
 * It only listens for deltas and remembers nothing across a restart.
 */
export class BiotSimulator extends SimulatedDevice {
  readonly #sessions = new Map<string, Session>()
  #measurements = 0

  /** The usage names of the sessions that it has been told to run. */
  get sessions(): string[] {
    return [...this.#sessions.keys()]
  }

  /** Stops measuring, and says why. */
  interrupt(usageName: string, stopReason: string): void {
    this.#sessions.get(usageName)?.cancel?.()
    this.#report(usageName, { metadata: { stopReason } })
  }

  /** Measures again, without clearing the reason. */
  resume(usageName: string): void {
    const session = this.#sessions.get(usageName)
    if (session) this.#measureLater(session)
  }

  override stop(): Promise<void> {
    for (const name of this.sessions) this.#endSession(name)
    return super.stop()
  }

  protected habits(): Habits {
    const login = { clientId: this.id, username: this.id, clean: true }
    return { login, filters: [`${this.#shadow('+')}/update/delta`], qos: 1 }
  }

  protected handle({ topic, message: { state } }: Received): void {
    if (!isObject(state) || !isObject(state.metadata)) return
    const name = topic.split('/')[5] ?? ''
    const { metadata, data = null } = state
    this.#report(name, { metadata, data })
    if (metadata.state === 'ACTIVE') this.#finish(name, data)
    if (metadata.state === 'SESSION_ACTIVE') this.#startSession(name, metadata.context ?? null, data)
    if (metadata.state === 'SESSION_IDLE') this.#endSession(name)
  }

  protected telemetryTopic(): string {
    return `${this.id}/from-device/status`
  }

  protected reading(step: number): JsonObject {
    return { battery: 88 - (Math.floor(step / 10) % 80), signalDbm: Math.round(drift(step, -58, 6)) }
  }

  #finish(name: string, data: Json): void {
    const metadata: JsonObject =
      isObject(data) && data.abort
        ? { completionState: 'ABORTED', errorMessage: String(data.abort) }
        : { completionState: 'COMPLETED' }
    this.#report(name, { metadata })
  }

  #startSession(name: string, context: Json, data: Json): void {
    this.#endSession(name)
    const wanted = isObject(data) ? data._requiredMeasurementIntervalMilliseconds : undefined
    const session = { context, intervalMs: typeof wanted === 'number' && wanted > 0 ? wanted : SECOND }
    this.#sessions.set(name, session)
    this.#measureLater(session)
  }

  #endSession(name: string): void {
    this.#sessions.get(name)?.cancel?.()
    this.#sessions.delete(name)
  }

  #measureLater(session: Session): void {
    session.cancel?.()
    session.cancel = this.clock.after(session.intervalMs, () => {
      const step = this.#measurements++
      this.send(`${this.id}/from-device/measurement`, {
        metadata: { timestamp: isoTime(this.clock.now()), context: session.context },
        data: { heartRate: Math.round(drift(step, 72, 8)), spo2: drift(step + 5, 97.5, 1) },
      })
      this.#measureLater(session)
    })
  }

  #report(name: string, reported: JsonObject): void {
    this.send(`${this.#shadow(name)}/update`, { state: { reported } })
  }

  #shadow(name: string): string {
    return `$aws/things/${this.id}/shadow/name/${name}`
  }
}

export function startBiot(options: SimulatorOptions): Promise<BiotSimulator> {
  return new BiotSimulator(options).start()
}
