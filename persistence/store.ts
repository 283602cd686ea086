import { AsyncLocalStorage } from 'node:async_hooks'
import { type Cancel, type Clock, SECOND } from '../common/clock.js'
import { messageOf, Refusal } from '../common/errors.js'
import type { Log } from '../common/log.js'
import { Signal } from '../common/signal.js'
import { runAtOnce, runSliced, type Sliced } from '../common/slices.js'
import { type Backend, type Receipt, StoreFull, Unanswered } from './backend.js'
import { ableToPass, takeBatch } from './batching.js'
import { Change, VersionConflict } from './change.js'
import { FlushTimer } from './flush-timer.js'
import { PROBE_KEY, probe, probeRemoval } from './probe.js'
import { Recovery } from './recovery.js'
import { mustPrecede, onlyRemoves } from './reserve-rules.js'
import { StoreReader } from './store-reader.js'

export { jsonOf, type Versioned } from './store-reader.js'

interface Commit {
  change: Change
  outlastsOutage: boolean
  resolve: () => void
  reject: (error: Error) => void
}

const NOTHING_WRITTEN: Receipt = { position: 0, conflicts: [] }
const MOST_UNHURRIED = 500
const EFFECTS_A_STEP = 1000
const UNHURRIED_MS = 5
/** LMDB's limit, kept on both back ends. */
const MAX_KEY_LENGTH = 1978

/** What the server stores through: gathers commits into shared flushes, and knows whether the back end works. */
export class Store extends StoreReader {
  readonly recovered = new Signal()
  readonly failed = new Signal()
  readonly recovery: Recovery
  readonly #backend: Backend
  readonly #clock: Clock
  readonly #log: Log
  /** Set within `withReserve`. It slows every promise, so it is enabled only while the store is full. */
  readonly #mayUseReserve = new AsyncLocalStorage<true>()
  #waiting: Commit[] = []
  /** The commits that wait for an outage to end. */
  #deferred: Commit[] = []
  /** The flush that got no answer. No other begins before it is settled. */
  #unanswered: Commit[] | undefined
  #beingWritten: Commit[] = []
  #cancelPassing: Cancel | undefined
  #unhurried: Commit[] = []
  #cancelUnhurried: Cancel | undefined
  #isFull = false
  #flushing = false
  #isCompleting = false
  readonly #timer = new FlushTimer(() => this.#flush())
  #outage: Refusal | undefined
  #cancelProbe: Cancel | undefined
  #testing: Promise<void> | undefined
  #closed = false

  constructor({ backend, clock, log }: { backend: Backend; clock: Clock; log: Log }) {
    super(backend)
    this.#backend = backend
    this.#clock = clock
    this.#log = log
    this.recovery = new Recovery({ clock, log, store: this })
    backend.onLost((cause) => this.#fail(cause))
  }

  get kind(): Backend['kind'] {
    return this.#backend.kind
  }

  /** Why nothing can be written at present, if so. */
  get outage(): Refusal | undefined {
    return this.#outage
  }

  /** Whether the outage is one of space, in which changes that free some are still stored. */
  get isFull(): boolean {
    return this.#isFull && !this.#closed
  }

  /** Whether a writer that need not wait for its commit should do so all the same. */
  get isBehind(): boolean {
    return this.#outage !== undefined || this.#waiting.length > MOST_UNHURRIED * 2
  }

  /** How many commits wait for a flush, or for an outage to end. */
  get backlog(): number {
    return this.#waiting.length + this.#deferred.length
  }

  /** Resolves once the change is on disk and its effects have run, in the order of the calls. A lazy one differs in both. */
  commit(change: Change): Promise<void> {
    return this.#enqueue(change, false)
  }

  /** Like `commit`, but outlasts an outage. */
  commitWhenAble(change: Change): Promise<void> {
    return this.#enqueue(change, true)
  }

  /** For a change that nobody waits for. */
  commitInBackground(change: Change): void {
    this.commitWhenAble(change).catch(() => {})
  }

  /** For a small change that needs no flush of its own: it goes with the next commit, or after a few milliseconds. */
  commitSoon(change: Change, { outlastsOutage = true } = {}): void {
    if (this.#outage) {
      this.#enqueue(change, outlastsOutage).catch(ignore)
      return
    }
    const count = this.#unhurried.push({ change, outlastsOutage, resolve: ignore, reject: ignore })
    if (count >= MOST_UNHURRIED) this.#hurry()
    else this.#cancelUnhurried ??= this.#clock.after(UNHURRIED_MS, this.#hurry)
  }

  /** Whether a change still waits for its flush, and so may be added to. That counts as a commit in timing the flush. */
  mayExtend(change: Change): boolean {
    if (this.#outage || !this.#waiting.some((commit) => commit.change === change)) return false
    this.#timer.noteCommit(this.#waiting.length + change.writes.length)
    return true
  }

  /** Waits for the change to be stored, but no longer than until the store fails; it is then stored later. */
  async commitOrDefer(change: Change): Promise<void> {
    if (!this.#outage) return this.unlessFailing(this.commitWhenAble(change).catch(ignore))
    this.commitInBackground(change)
    await this.settled()
  }

  /** Resolves with `work`, which must not reject, or as soon as there is an outage. */
  unlessFailing(work: Promise<unknown>): Promise<void> {
    if (this.#outage) return Promise.resolve()
    return new Promise((resolve) => {
      const stop = this.failed.listen(resolve)
      void work.then(stop).then(resolve)
    })
  }

  /** Runs work that a full store must not stop, such as a deletion. All that it commits or sets off may use the reserve. */
  withReserve<Result>(work: () => Result): Result {
    return this.isFull ? this.#mayUseReserve.run(true, work) : work()
  }

  /** Resolves once all earlier commits have succeeded or failed. */
  async settled(): Promise<void> {
    if (this.#unhurried.length > 0) this.#lineUpUnhurried()
    if (this.#flushing) await this.withReserve(() => this.commit(new Change())).catch(() => {})
  }

  /** Like `settled`, for some of the earlier commits alone. So it waits for no sync that they do not need. */
  async settledFor(isAwaited: (change: Change) => boolean): Promise<void> {
    if (this.#isCompleting || this.#outage) return this.settled()
    const ends: Promise<void>[] = []
    for (const line of [this.#beingWritten, this.#waiting, this.#unhurried])
      for (const { change } of line)
        if (isAwaited(change)) ends.push(new Promise((end) => change.afterCommit(end).onFailure(end)))
    if (ends.length === 0) return
    this.#hurry()
    await this.unlessFailing(Promise.all(ends))
  }

  /** Tries a write, so that `outage` is true of now and not of the last time that anything was stored. */
  test(): Promise<void> {
    // Writes that are under way are test enough, and behind a burst of them the answer would be slow.
    if (this.#flushing && !this.#testing) return Promise.resolve()
    this.#testing ??= this.commit(new Change().put(PROBE_KEY, ''))
      .catch(() => {})
      .then(() => {
        this.#testing = undefined
      })
    return this.#testing
  }

  /** Fails all commits that are not being written, even those that would outlast an outage. */
  discardWaiting(cause: Refusal): void {
    for (const line of [this.#deferred, this.#waiting, this.#unhurried])
      for (const commit of line.splice(0)) refuse(commit, cause)
    for (const commit of this.#unanswered ?? []) {
      commit.outlastsOutage = false
      commit.reject(cause)
    }
  }

  async close(): Promise<void> {
    this.#hurry()
    while (this.#flushing && !this.#outage) await this.settled()
    this.#closed = true
    this.#cancelProbe?.()
    this.#outage = new Refusal('store_unavailable', 'The server is shutting down')
    this.#mayUseReserve.disable()
    this.discardWaiting(this.#outage)
    await this.#backend.close()
  }

  #enqueue(change: Change, outlastsOutage: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const commit = { change, outlastsOutage, resolve, reject }
      if (this.#unhurried.length > 0) this.#lineUpUnhurried()
      // Further on it would fail the whole flush, and pass for an outage.
      const misfit = change.writes.find(({ key }) => key.length === 0 || key.length > MAX_KEY_LENGTH)
      if (misfit) return refuse(commit, new RangeError(`A key of ${misfit.key.length} characters cannot be stored`))
      if (!this.#outage || this.#admit(commit)) this.#waiting.push(commit)
      else if (outlastsOutage && !this.#closed) this.#deferred.push(commit)
      else refuse(commit, this.#outage)
      this.#scheduleFlush()
      if (change.isLazy) this.#planPassing()
    })
  }

  readonly #hurry = (): void => {
    this.#cancelUnhurried?.()
    this.#cancelUnhurried = undefined
    this.#lineUpUnhurried()
  }

  #lineUpUnhurried(): void {
    for (const commit of this.#unhurried.splice(0)) this.#waiting.push(commit)
    this.#scheduleFlush()
    this.#planPassing()
  }

  /** A flush that takes longer than a moment is waiting for the disk, which lazy commits must not. */
  #planPassing(): void {
    if (this.#beingWritten.length === 0 || !this.#backend.writeLazily) return
    this.#cancelPassing ??= this.#clock.after(UNHURRIED_MS, () => {
      this.#cancelPassing = undefined
      if (!this.#passLazy()) this.#planPassing()
    })
  }

  /** Stores the lazy commits that may go ahead of the others. Returns false if the back end cannot take them so. */
  #passLazy(): boolean {
    const batch = this.#backend.writeLazily && !this.#outage ? ableToPass(this.#beingWritten, this.#waiting) : []
    if (batch.length === 0) return true
    const receipt = this.#backend.writeLazily?.(batch.map(({ change }) => change.writes))
    if (!receipt) return false
    const passed = new Set(batch.length < this.#waiting.length ? batch : [])
    this.#waiting = passed.size > 0 ? this.#waiting.filter((commit) => !passed.has(commit)) : []
    runAtOnce(this.#complete(batch, receipt))
    return true
  }

  /** Decides whether a commit is tried during an outage, and if so lines up the deferred ones that it must follow. */
  #admit({ change, outlastsOutage }: Commit): boolean {
    if (!this.isFull) return false
    if (!this.#mayUseReserve.getStore() && !change.mayUseReserve && (outlastsOutage || !onlyRemoves(change)))
      return false
    const first = new Set(mustPrecede(change, this.#deferred))
    for (const commit of this.#deferred) if (first.has(commit)) this.#waiting.push(commit)
    this.#deferred = this.#deferred.filter((commit) => !first.has(commit))
    return true
  }

  #scheduleFlush(): void {
    if (this.#waiting.length === 0) return
    if (this.#flushing) this.#timer.noteCommit(this.#waiting.length)
    else
      this.#timer.start(
        this.#waiting.length,
        this.#waiting.some(({ change }) => change.writes.length > 0),
      )
    this.#flushing = true
  }

  readonly #flush = async (): Promise<void> => {
    this.#passLazy()
    const batch = takeBatch(this.#waiting)
    let receipt = NOTHING_WRITTEN
    try {
      const commits = batch.map(({ change }) => change.writes)
      if (commits.some((writes) => writes.length > 0)) {
        this.#beingWritten = batch
        if (this.#waiting.length > 0) this.#planPassing()
        receipt = await this.#backend.write(commits, this.#isFull)
      }
    } catch (error) {
      this.#endWrite()
      this.#flushing = false
      if (error instanceof Unanswered) this.#unanswered = batch
      else this.#waiting = [...batch, ...this.#waiting]
      this.#fail(error)
      return
    }
    this.#endWrite()
    const completing = this.#complete(batch, receipt)
    // Later commits wait for a batch that has to be completed in slices, so that effects keep their order.
    const isLong = batch.some(({ change }) => change.effects.length > EFFECTS_A_STEP)
    this.#isCompleting = isLong
    if (isLong) await runSliced(completing)
    this.#isCompleting = false
    this.#flushing = false
    this.#scheduleFlush()
    if (!isLong) completing.next()
  }

  #endWrite(): void {
    this.#beingWritten = []
    this.#cancelPassing?.()
    this.#cancelPassing = undefined
  }

  /** The one place where it is found out whether an unanswered commit was stored. */
  async #settle(batch: Commit[]): Promise<void> {
    const receipt = await this.#backend.settle?.()
    this.#unanswered = undefined
    if (receipt) return runSliced(this.#complete(batch, receipt))
    for (const { change, outlastsOutage } of batch) if (!outlastsOutage) change.abandon()
    this.#deferred = [...batch.filter(({ outlastsOutage }) => outlastsOutage), ...this.#deferred]
  }

  *#complete(batch: Commit[], receipt: Receipt): Sliced<void> {
    const conflicts = new Set(receipt.conflicts)
    for (const [index, commit] of batch.entries()) {
      if (conflicts.has(index)) {
        refuse(commit, new VersionConflict())
        continue
      }
      commit.change.position = receipt.position + index
      let done = 0
      for (const effect of commit.change.effects) {
        if (done++ === EFFECTS_A_STEP) {
          done = 1
          yield
        }
        this.#run(effect)
      }
      commit.resolve()
    }
    receipt.onApplied?.()
  }

  #run(effect: () => void): void {
    try {
      effect()
    } catch (err) {
      this.#log.error({ err }, 'A step after a commit failed')
    }
  }

  /** Fails the commits behind the failed one too, so that none of them can overtake it. */
  #fail(cause: unknown): void {
    const isNew = !this.#outage
    this.#outage ??= unwritable(cause)
    this.#isFull = cause instanceof StoreFull
    for (const { outlastsOutage, reject } of this.#unanswered ?? [])
      if (!outlastsOutage || this.#closed) reject(this.#outage)
    const failed = [...this.#waiting.splice(0), ...this.#unhurried.splice(0)]
    this.#deferred = [...failed.filter((commit) => commit.outlastsOutage && !this.#closed), ...this.#deferred]
    for (const commit of failed) if (!commit.outlastsOutage || this.#closed) refuse(commit, this.#outage)
    if (!isNew) return
    this.#log.error({}, `${this.#outage.message}. Nothing that needs storing is acknowledged until it is back`)
    this.#probeLater()
    this.failed.emit()
  }

  #probeLater(): void {
    if (!this.#closed) this.#cancelProbe = this.#clock.after(SECOND / 2, () => this.#probe())
  }

  async #probe(): Promise<void> {
    if (this.#flushing) return this.#probeLater()
    // Commits that use the reserve wait, since the back end takes one write at a time.
    this.#flushing = true
    try {
      if (this.#unanswered) await this.#settle(this.#unanswered)
      await probe(this.#backend, this.#isFull)
    } catch (error) {
      this.#flushing = false
      this.#outage = unwritable(error)
      if (error instanceof StoreFull) this.#isFull = true
      else this.#fail(error)
      if (error instanceof Unanswered) this.#unanswered ??= []
      this.#scheduleFlush()
      return this.#probeLater()
    }
    this.#flushing = false
    if (this.#closed) return
    this.#outage = undefined
    this.#isFull = false
    this.#mayUseReserve.disable()
    this.#waiting = [...this.#waiting, ...this.#deferred.splice(0)]
    this.#log.info({}, 'The store can be written again')
    this.commitInBackground(probeRemoval())
    this.recovered.emit()
    this.recovery.reloadAndRepair()
  }
}

function refuse({ change, reject }: Commit, error: Error): void {
  change.abandon()
  reject(error)
}

function ignore(): void {}

function unwritable(cause: unknown): Refusal {
  return new Refusal('store_unavailable', `The store cannot be written: ${messageOf(cause)}`)
}
