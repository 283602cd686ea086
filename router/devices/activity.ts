import type { MqttGate } from '../../access/mqtt-gate.js'
import type { Principals } from '../../access/principals.js'
import { SECOND } from '../../common/clock.js'
import type { Json, JsonObject } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { isoTime } from '../../common/time.js'
import { Notes } from '../../persistence/notes.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Presence } from '../presence/presence.js'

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
  presence: Presence
  gate: MqttGate
}

/** What has been heard from each device. It goes with the device's deletion. */
export class Activity {
  /** Fires with the id of a device of which any of this has changed. */
  readonly changed = new Signal<[string]>()
  readonly lastSeen: Notes<number>
  readonly problems: Notes<Problem[]>
  readonly telemetry: Notes<JsonObject>
  readonly operations: Notes<Json[]>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.lastSeen = new Notes(parts.runtime, 'last-seen', 'frequent')
    this.problems = new Notes(parts.runtime, 'problems')
    this.telemetry = new Notes(parts.runtime, 'telemetry', 'frequent')
    this.operations = new Notes(parts.runtime, 'operations')
  }

  async start(): Promise<void> {
    const { principals, presence, gate } = this.#parts
    const all = [this.lastSeen, this.problems, this.telemetry, this.operations]
    for (const notes of all) {
      await notes.load()
      notes.changed.listen((id) => this.changed.emit(id))
    }
    presence.changed.listen((id) => this.seen(id))
    gate.refusals.listen(({ name }, description) => this.report(name, 'topic_refused', description))
    principals.changed.listen((row, old) => {
      if (!row && old?.kind === 'device') for (const notes of all) notes.set(old.name, undefined)
    })
  }

  seen(id: string): void {
    const { principals, runtime } = this.#parts
    const now = runtime.clock.now()
    // A busy device would otherwise cost a write with each of its messages.
    const isRecent = Math.abs(now - (this.lastSeen.get(id) ?? 0)) < SECOND
    if (!isRecent && principals.device(id)) this.lastSeen.set(id, now)
  }

  report(id: string, code: string, message: string): void {
    const { principals, runtime } = this.#parts
    if (!principals.device(id)) return
    const earlier = this.problems.get(id) ?? []
    const same = earlier.find((problem) => problem.message === message)
    const problem = { timestamp: isoTime(runtime.clock.now()), code, message, count: (same?.count ?? 0) + 1 }
    this.problems.set(id, [problem, ...earlier.filter((other) => other !== same)].slice(0, MAX_PROBLEMS))
  }
}
