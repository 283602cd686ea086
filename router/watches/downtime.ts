import type { BrokerPort } from '../../broker/port.js'
import { type Cancel, SECOND } from '../../common/clock.js'
import { Signal } from '../../common/signal.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Runtime } from '../../runtime/runtime.js'

const ID = 'all'
/** After a crash, up to this much of the time before it counts as downtime too. */
const BEAT_MS = 30 * SECOND
/** A device that leaves this close to a connection which the server has ended is taken to have been cut off too. */
const CUT_MS = 2 * SECOND
const LEAST_JUMP_MS = 5 * SECOND

interface Uptime {
  /** When some node last knew itself to be up. */
  aliveAt: number
  /** All the time for which none was. */
  downMs: number
  upSince: number
}

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  /** Whether any watch is about silence or presence. Without one, nothing is stored. */
  isNeeded(): boolean
}

/** Tells the server's own absence from a device's. */
export class Downtime {
  /** Fires with the devices that have just left, when it turns out that the server was the cause. */
  readonly blamed = new Signal<[string[]]>()
  readonly #parts: Parts
  readonly #uptime: LatestValues<Uptime>
  readonly #cuts: FeedChannel<null>
  /** When devices have lately left, oldest first. */
  readonly #left = new Map<string, number>()
  /** Those that have come since the last cut, for as long as that matters. */
  readonly #back = new Set<string>()
  #cutAt = Number.NEGATIVE_INFINITY
  #startedAt = 0
  /** By how much the wall clock was last ahead of the time that has passed. */
  #lead = Number.POSITIVE_INFINITY
  #cancel: Cancel | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.#uptime = new LatestValues(parts.runtime, 'uptime')
    this.#cuts = new FeedChannel(parts.runtime, 'cut-off', () => this.#noteCut())
  }

  async start(): Promise<void> {
    const { runtime, broker, isNeeded } = this.#parts
    const { clock, store, nodes } = runtime
    this.#startedAt = clock.now()
    this.#noteJump()
    await this.#uptime.start()
    store.recovered.listen(() => {
      this.#startedAt = clock.now()
    })
    broker.disconnected.listen((change, _info, reason) => {
      if (!isNeeded() || (reason !== 'SERVER_ERROR' && reason !== 'SERVER_INITIATED_DISCONNECT')) return
      this.#noteCut()
      this.#cuts.post(change, null)
    })
    this.#cancel = clock.everySecond(() => nodes.runsDeadlines && this.beat())
  }

  stop(): Promise<void> {
    this.#cancel?.()
    if (this.#cancel) this.beat(0)
    return this.#uptime.saved()
  }

  /** The time between the last sign of any node and the start of this one was downtime. */
  current(): Omit<Uptime, 'aliveAt'> {
    this.#noteJump()
    const upSince = this.#startedAt
    const stored = this.#uptime.get(ID) ?? { aliveAt: upSince, downMs: 0, upSince }
    const gap = upSince - stored.aliveAt
    return gap > 0 ? { downMs: stored.downMs + gap, upSince } : { downMs: stored.downMs, upSince: stored.upSince }
  }

  beat(unlessWithin = BEAT_MS): void {
    const { runtime, isNeeded } = this.#parts
    this.#noteJump()
    const now = runtime.clock.now()
    const aliveAt = this.#uptime.get(ID)?.aliveAt ?? Number.NEGATIVE_INFINITY
    const isRecent = aliveAt >= this.#startedAt && Math.abs(now - aliveAt) < unlessWithin
    if (isRecent || runtime.store.outage || runtime.nodes.refusal || !isNeeded()) return
    const current = this.current()
    // If the clock was set back, the start must not lie ahead and be counted again.
    this.#startedAt = Math.min(this.#startedAt, now)
    this.#uptime.set(ID, { ...current, aliveAt: now })
  }

  notePresence(id: string, isOnline: boolean): void {
    const now = this.#parts.runtime.clock.now()
    this.#left.delete(id)
    for (const [other, at] of this.#left) {
      if (this.#isRecent(at)) break
      this.#left.delete(other)
    }
    if (!isOnline) this.#left.set(id, now)
    else if (this.#isRecent(this.#cutAt)) this.#back.add(id)
  }

  isCutOff(id: string): boolean {
    return this.#isRecent(this.#cutAt) && this.#isRecent(this.#left.get(id)) && !this.#back.has(id)
  }

  /** A machine that has no clock of its own, or that slept, learns only now for how long it was away. */
  #noteJump(): void {
    const { clock } = this.#parts.runtime
    const lead = clock.elapsed ? clock.now() - clock.elapsed() : 0
    if (lead - this.#lead > LEAST_JUMP_MS) this.#startedAt = clock.now()
    this.#lead = lead
  }

  #isRecent(time: number | undefined): boolean {
    return time !== undefined && Math.abs(this.#parts.runtime.clock.now() - time) < CUT_MS
  }

  #noteCut(): void {
    const isNew = !this.#isRecent(this.#cutAt) || this.#back.size > 0
    this.#cutAt = this.#parts.runtime.clock.now()
    this.#back.clear()
    if (isNew) this.blamed.emit([...this.#left.keys()])
  }
}
