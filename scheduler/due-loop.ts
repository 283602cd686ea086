import { type Cancel, MINUTE, SECOND } from '../common/clock.js'
import { isRefusal } from '../common/errors.js'
import { Fifo } from '../common/fifo.js'
import type { Span } from '../persistence/backend.js'
import { type Due, dueBefore, dueKey, dueOfKey, LOOK_AHEAD_MS } from '../persistence/due-index.js'
import type { Runtime } from '../runtime/runtime.js'

const MAX_READ = 20_000
/** Enough to share flushes. With more, what they hold lives long enough to burden the garbage collector. */
const MAX_RUNNING = 128
/** The kinds of entry that free space, and so run on a full store too. */
const FREEING_KINDS = /(retention|purge|expiry|release|idempotency)$/

interface Known {
  entry: Due
  key: string
}

/** Each second, reads from the due index what comes soon, and runs each entry at its millisecond. */
export class DueLoop {
  readonly #runtime: Runtime
  /** The keys of all entries that are armed, ready or running. */
  readonly #known = new Set<string>()
  readonly #armed = new Map<number, { entries: Known[]; cancel: Cancel }>()
  readonly #ready = new Fifo<Known>()
  readonly #failures = new Map<string, number>()
  #running = 0
  #reading: Promise<void> | undefined
  #hasUnread = false
  #onIdle: (() => void)[] = []
  #stops: Cancel[] | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  start(): void {
    const { clock, due } = this.#runtime
    this.#stops = [clock.everySecond(() => this.#tick()), due.added.listen((entry) => this.#take(entry))]
    void this.#tick()
  }

  async stop(): Promise<void> {
    for (const stop of this.#stops ?? []) stop()
    this.#stops = undefined
    for (const { cancel } of this.#armed.values()) cancel()
    this.#armed.clear()
    while (this.#ready.shift());
    await this.#reading
    await this.#idle()
    this.#known.clear()
  }

  /** Version checks would keep several nodes from doing a thing twice, but not from all trying. */
  get #isInCharge(): boolean {
    return this.#runtime.nodes.runsDeadlines
  }

  /** Resolves when all that is due has been done. */
  async #tick(): Promise<void> {
    const now = this.#runtime.clock.now()
    // Timers do not notice a jump of the wall clock.
    for (const at of [...this.#armed.keys()].filter((time) => time <= now).sort((a, b) => a - b)) this.#fire(at)
    await this.#reading
    do {
      this.#reading ??= this.#read().finally(() => {
        this.#reading = undefined
      })
      await this.#reading
      await this.#idle()
    } while (this.#hasUnread && this.#stops)
  }

  async #read(): Promise<void> {
    const { store, clock } = this.#runtime
    const before = this.#known.size
    this.#hasUnread = false
    if (!this.#isInCharge) return
    const span = dueBefore(clock.now() + LOOK_AHEAD_MS)
    if (store.isFull) return this.#readFreeing(span).catch(() => {})
    if (store.outage) return
    const entries = await store.list({ ...span, limit: MAX_READ + this.#failures.size, keysOnly: true }).catch(() => [])
    for (const { key } of entries) if (!this.#known.has(key)) this.#take(dueOfKey(key))
    this.#hasUnread = entries.length >= MAX_READ && this.#known.size > before
  }

  async #readFreeing(span: Span): Promise<void> {
    for await (const page of this.#runtime.store.scan({ ...span, keysOnly: true })) {
      for (const entry of page.map(({ key }) => dueOfKey(key))) if (FREEING_KINDS.test(entry.kind)) this.#take(entry)
      if (this.#known.size >= MAX_READ) return
    }
  }

  #take(entry: Due): void {
    if (!this.#stops || !this.#isInCharge || entry.at - this.#runtime.clock.now() >= LOOK_AHEAD_MS) return
    const key = dueKey(entry)
    if (this.#known.has(key)) return
    this.#known.add(key)
    this.#arm({ entry, key })
  }

  #arm(known: Known): void {
    const { clock } = this.#runtime
    const { at } = known.entry
    const wait = at - clock.now()
    if (wait <= 0) {
      this.#ready.push(known)
      this.#runReady()
      return
    }
    const group = this.#armed.get(at) ?? { entries: [], cancel: clock.after(wait, () => this.#fire(at)) }
    group.entries.push(known)
    this.#armed.set(at, group)
  }

  /** Each entry is armed afresh, so one whose timer was early, or whose clock stepped back, waits again. */
  #fire(at: number): void {
    const group = this.#armed.get(at)
    this.#armed.delete(at)
    group?.cancel()
    for (const known of group?.entries ?? []) {
      if (this.#isInCharge) this.#arm(known)
      else this.#known.delete(known.key)
    }
  }

  #runReady(): void {
    while (this.#running < MAX_RUNNING && this.#ready.length > 0) {
      this.#running++
      void this.#run(this.#ready.shift() as Known).then(() => {
        this.#running--
        this.#runReady()
        if (this.#running === 0) for (const resolve of this.#onIdle.splice(0)) resolve()
      })
    }
  }

  async #run({ entry, key }: Known): Promise<void> {
    const { due, clock, log, store } = this.#runtime
    try {
      const handler = due.handlers.get(entry.kind)
      if (!handler) throw new Error(`Nothing handles due entries of the kind ${entry.kind}`)
      const run = (): Promise<void> => handler(entry)
      if (entry.at <= clock.now()) await (FREEING_KINDS.test(entry.kind) ? store.withReserve(run) : run())
      this.#failures.delete(key)
    } catch (err) {
      // After an outage or a lost race the next tick tries again. A fault of the entry's own waits longer each time.
      if (!isRefusal(err, 'store_unavailable') && !isRefusal(err, 'conflict')) {
        const failures = (this.#failures.get(key) ?? 0) + 1
        this.#failures.set(key, failures)
        log.error({ err, due: key }, 'A due task failed; it will be tried again')
        clock.after(Math.min(2 ** failures * SECOND, 10 * MINUTE), () => this.#known.delete(key))
        return
      }
    }
    this.#known.delete(key)
  }

  async #idle(): Promise<void> {
    if (this.#running > 0) await new Promise<void>((resolve) => this.#onIdle.push(resolve))
  }
}
