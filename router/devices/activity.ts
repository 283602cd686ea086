import type { MqttGate } from '../../access/mqtt-gate.js'
import type { Principals } from '../../access/principals.js'
import { type BrokerPort, idConflictOf } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import type { Json } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { isoTime } from '../../common/time.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'
import { loadDeviceValues } from './device-values.js'
import { type LatestTelemetry, telemetryInMemory } from './latest-telemetry.js'
import { StoredTelemetry } from './stored-telemetry.js'

const MAX_PROBLEMS = 20

export interface Problem {
  timestamp: string
  code: string
  message: string
  /** How often it has happened. */
  count: number
}

interface Parts {
  runtime: Runtime
  principals: Principals
  broker: BrokerPort
  gate: MqttGate
}

/** What has been heard from each device. It goes with the device's deletion. */
export class Activity {
  /** Fires with the id of a device of which any of this has changed. */
  readonly changed = new Signal<[string]>()
  readonly problems: LatestValues<Problem[]>
  readonly telemetry: LatestTelemetry
  readonly operations: LatestValues<Json[]>
  readonly #lastSeen: LatestValues<number>
  readonly #parts: Parts

  constructor(parts: Parts) {
    const { runtime, principals } = parts
    this.#parts = parts
    this.#lastSeen = new LatestValues(runtime, 'last-seen', 'per device')
    this.problems = new LatestValues(runtime, 'problems')
    this.telemetry = runtime.nodes.isCluster
      ? new StoredTelemetry(runtime, principals)
      : telemetryInMemory(runtime, principals)
    this.operations = new LatestValues(runtime, 'operations')
  }

  async start(): Promise<void> {
    const { principals, broker, gate } = this.#parts
    await loadDeviceValues(this.#lastSeen, principals)
    await loadDeviceValues(this.problems, principals)
    await loadDeviceValues(this.operations, principals)
    await this.telemetry.start()
    for (const { changed } of [this.#lastSeen, this.problems, this.operations, this.telemetry])
      changed.listen((id) => this.changed.emit(id))
    broker.connected.listen((change, info) => {
      this.seen(info.principal.name, change.isLazy)
      const conflict = idConflictOf(info, this.#parts.runtime.clock.now())
      if (conflict) this.report(info.principal.name, 'client_id_conflict', conflict.message)
    })
    broker.disconnected.listen((_change, { principal }) => this.seen(principal.name))
    gate.refusals.listen(({ name }, description) => this.report(name, 'topic_refused', description))
  }

  hasBeenSeen(id: string): boolean {
    return this.#lastSeen.get(id) !== undefined
  }

  async lastSeenAt(id: string): Promise<number | undefined> {
    const here = this.#lastSeen.get(id)
    if (here === undefined || this.#parts.runtime.nodes.holds()) return here
    return Math.max(here, (await this.#lastSeen.stored(id)) ?? 0)
  }

  /** For a message that is synced anyway it need not be lazy, which saves a write. */
  seen(id: string, isLazy = true): void {
    const { principals, runtime } = this.#parts
    const now = runtime.clock.now()
    // A busy device would otherwise cost a write with each of its messages.
    const isRecent = Math.abs(now - (this.#lastSeen.get(id) ?? 0)) < SECOND
    if (!isRecent && principals.device(id)) this.#lastSeen.set(id, now, isLazy)
  }

  /** It takes the place of an earlier one with this code whose message starts with `sameAs`. */
  report(id: string, code: string, message: string, sameAs?: string): void {
    const { principals, runtime } = this.#parts
    if (!principals.device(id)) return
    const earlier = this.problems.get(id) ?? []
    const same = earlier.find((problem) =>
      sameAs === undefined ? problem.message === message : problem.code === code && problem.message.startsWith(sameAs),
    )
    const problem = { timestamp: isoTime(runtime.clock.now()), code, message, count: (same?.count ?? 0) + 1 }
    this.problems.set(id, [problem, ...earlier.filter((other) => other !== same)].slice(0, MAX_PROBLEMS), true)
  }
}
