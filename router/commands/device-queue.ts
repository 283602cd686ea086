import type { Actors } from '../../access/actors.js'
import type { Device, Principals } from '../../access/principals.js'
import type { Peer, Tracker } from '../../broker/port.js'
import type { Cancel } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Notes } from '../../persistence/notes.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Versioned } from '../../persistence/store.js'
import { evaluate } from '../conditions.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Dispatch } from '../dialects/transport.js'
import { answerable, type Command, inSendingOrder, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import { advance, type CommandEvent, isOnItsWay, isSendable } from './lifecycle.js'
import type { CommandPublisher } from './publisher.js'
import { QueueUpdate } from './queue-update.js'
import { objectionTo } from './rules/sender-rights.js'

/** Bounds what an outage can leave waiting in memory for one device. */
const MAX_KEPT_JOBS = 5000
const ONLY_FOR_OPEN = ['delivered', 'lost', 'refused', 'acknowledged', 'progressed']

export interface QueueParts {
  runtime: Runtime
  principals: Principals
  actors: Actors
  records: CommandRecords
  publisher: CommandPublisher
  state: DeviceState
  /** When each paced device was last sent a command. */
  lastSent: Notes<number>
  /** Fires with each state that a command gets into, and whether that was on another node. */
  changed: Signal<[Command, boolean?]>
}

export interface Job {
  event: CommandEvent
  commandId?: string | undefined
  pick?: ((candidates: Command[]) => Command | undefined) | undefined
  /** The time of the due entry that this job uses up. */
  wokenAt?: number
  /** Adds to the commit. */
  alongside?: ((change: Change, outcome: Outcome) => void) | undefined
  /** A fact from the device, which is applied after an outage even though its sender was told of the failure. */
  isFact?: boolean
}

export interface Outcome {
  command: Command | undefined
  isApplied: boolean
}

interface Pending {
  job: Job
  resolve: ((outcome: Outcome) => void) | undefined
  reject: ((error: unknown) => void) | undefined
}

/**
 * One device's open commands. All that happens to them takes effect in updates, each one commit: the events that have
 * come since the last, and the sending of whatever they leave ready.
 */
export class DeviceQueue {
  readonly open = new Map<string, Versioned<Command>>()
  /** The commands that a connection of this process is carrying. */
  readonly carried = new Set<string>()
  lastSentId: string | undefined
  readonly #parts: QueueParts
  readonly #deviceId: string
  #jobs: Pending[] = []
  #isRunning = false
  #wantsUpdate = false
  #staged = 0
  /** New commands that are not stored yet, and lost ones that are not queued again yet: both are ahead in line. */
  #aheadInLine = 0
  #cancelPause: Cancel | undefined

  constructor(parts: QueueParts, deviceId: string) {
    this.#parts = parts
    this.#deviceId = deviceId
  }

  get size(): number {
    return this.open.size + this.#staged
  }

  commands(): Command[] {
    return Array.from(this.open.values(), ({ value }) => value)
  }

  some(test: (command: Command) => boolean): boolean {
    for (const { value } of this.open.values()) if (test(value)) return true
    return false
  }

  /** Adds a new command to someone else's commit. If nothing stands in its way, that same commit sends it. */
  stage(change: Change, device: Device, draft: Command): Command {
    const { runtime, records, publisher, changed } = this.#parts
    const now = runtime.clock.now()
    const peer = this.#mayGoAtOnce(device, draft, now) ? publisher.listenerFor(device, draft) : undefined
    const record = records.save(
      change,
      peer ? advance(draft, { kind: 'sent', via: peer.info.sessionIdentifier }, now) : draft,
    )
    const count = (step: number): void => {
      this.#staged += step
      if (!peer) this.#aheadInLine += step
    }
    count(1)
    change.onFailure(() => count(-1))
    change.afterCommit(() => {
      count(-1)
      this.remember(record)
      changed.emit(record.value)
      // Rights that were taken while it was being stored found no command to cancel.
      this.screen(record.value)
      if (!peer) this.wake()
    })
    if (peer) this.#send(change, publisher, record.value, peer)
    return record.value
  }

  /** A command goes, or goes again, only if its sender could send it now. Any other is cancelled. */
  screen(command: Command): boolean {
    const note = objectionTo(command, this.#parts.actors, this.#parts.principals)
    if (note) this.report({ commandId: command.commandId, event: { kind: 'cancelled', note }, isFact: true })
    return !note
  }

  submit(job: Job): Promise<Outcome> {
    return new Promise((resolve, reject) => this.#enqueue({ job, resolve, reject }))
  }

  /** For an event that nobody waits for. */
  report(job: Job): void {
    this.#enqueue({ job, resolve: undefined, reject: undefined })
  }

  /** Something has changed that may let a command go. */
  wake(): void {
    this.#wantsUpdate = true
    if (this.#isRunning) return
    this.#isRunning = true
    // Waiting for the rest of what was read from the socket lets a PUBACK, an ack and a result share a commit.
    queueMicrotask(() => this.#run())
  }

  remember(record: Versioned<Command>): void {
    const { commandId } = record.value
    if (isOpen(record.value)) this.open.set(commandId, record)
    else this.open.delete(commandId)
    if (record.value.status !== 'sent') this.carried.delete(commandId)
  }

  /** Reads all open commands again. */
  async refresh(): Promise<void> {
    await Promise.all([...this.open.keys()].map((id) => this.reread(id)))
  }

  /** The store's word goes, even for a lower version: a Redis that has failed over may have lost the last writes. */
  async reread(commandId: string): Promise<void> {
    const before = this.open.get(commandId)
    const record = await this.#parts.records.read(commandId)
    // It changed here meanwhile, so what was read may be the older.
    if (this.open.get(commandId) !== before) return this.reread(commandId)
    if (!record) this.open.delete(commandId)
    else if (record.version !== before?.version) this.remember(record)
  }

  #enqueue(pending: Pending): void {
    if (pending.job.event.kind === 'lost') this.#aheadInLine++
    this.#jobs.push(pending)
    this.wake()
  }

  #mayGoAtOnce(device: Device, command: Command, now: number): boolean {
    const isPlain =
      this.#parts.publisher.isDirect(device) && device.minCommandIntervalMs === 0 && !command.options.condition
    return (
      isPlain && isSendable(command, now) && this.#aheadInLine === 0 && !this.some((other) => isSendable(other, now))
    )
  }

  async #run(): Promise<void> {
    while (this.#wantsUpdate) {
      const jobs = this.#jobs
      this.#jobs = []
      this.#wantsUpdate = false
      try {
        const outcomes = await retryOnConflict((isRetry) =>
          this.#update(
            jobs.map(({ job }) => job),
            isRetry,
          ),
        )
        jobs.forEach(({ job, resolve }, index) => {
          if (job.event.kind === 'lost') this.#aheadInLine--
          resolve?.(outcomes[index] as Outcome)
        })
      } catch (error) {
        this.#postpone(jobs, error)
      }
    }
    this.#isRunning = false
  }

  #postpone(jobs: Pending[], err: unknown): void {
    if (!isRefusal(err)) this.#parts.runtime.log.error({ err, deviceId: this.#deviceId }, "A device's queue failed")
    for (const { reject } of jobs) reject?.(err)
    const kept = jobs.filter(({ job }, index) => job.isFact && index < MAX_KEPT_JOBS && isRefusal(err))
    this.#aheadInLine -= jobs.filter((each) => each.job.event.kind === 'lost' && !kept.includes(each)).length
    this.#jobs.unshift(
      ...kept.map(({ job }) => ({ job: { ...job, alongside: undefined }, resolve: undefined, reject: undefined })),
    )
  }

  async #update(jobs: Job[], isRetry: boolean): Promise<Outcome[]> {
    const { runtime, principals, records, publisher, changed } = this.#parts
    if (isRetry) await this.refresh()
    const ended = jobs.some(this.#needsEnded) ? await this.#readEnded(jobs) : []
    const update = new QueueUpdate(this.open)
    for (const record of ended) update.stored.set(record.value.commandId, record)
    const outcomes = jobs.map((job) => this.#applyJob(update, job))
    const device = principals.device(this.#deviceId)
    const ready =
      device && update.open().some(({ status }) => status === 'queued') ? await this.#ready(update, device) : []
    const finished = [...update.changed.values()].filter((command) => !isOpen(command) && command.attempts > 0)
    const dispatch =
      device && !publisher.isDirect(device) ? await publisher.dispatchFor(device, [...finished, ...ready]) : publisher

    const change = new Change()
    const saved: Versioned<Command>[] = []
    change.afterCommit(() => {
      for (const record of saved) this.remember(record)
      for (const step of update.steps) changed.emit(step)
    })
    for (const command of finished) dispatch.finish(change, command)
    if (device) this.#sendReady(change, update, dispatch, device, ready)
    dispatch.save(change)
    for (const [id, command] of update.changed) saved.push(records.save(change, command, update.stored.get(id)))
    jobs.forEach((job, index) => {
      job.alongside?.(change, outcomes[index] as Outcome)
    })
    if (change.writes.length > 0 || change.effects.length > 1) await runtime.store.commit(change)
    return outcomes
  }

  /** A late result can still change an ended command, and whoever asks about one wants to see it. */
  readonly #needsEnded = ({ commandId, event }: Job): boolean =>
    commandId !== undefined && !this.open.has(commandId) && !ONLY_FOR_OPEN.includes(event.kind)

  async #readEnded(jobs: Job[]): Promise<Versioned<Command>[]> {
    const ids = new Set(jobs.filter(this.#needsEnded).map(({ commandId }) => commandId as string))
    const records = await Promise.all([...ids].map((id) => this.#parts.records.read(id)))
    return records.filter((record) => record?.value.deviceId === this.#deviceId) as Versioned<Command>[]
  }

  #applyJob(update: QueueUpdate, { event, commandId, pick, wokenAt }: Job): Outcome {
    const now = this.#parts.runtime.clock.now()

    const id = commandId ?? pick?.(answerable(update.open()))?.commandId ?? ''
    if (wokenAt !== undefined) update.wake(id, wokenAt)
    // An approval must not beat an expiry that the loop has not got to yet.
    if (event.kind === 'approved') update.apply(id, { kind: 'tick' }, now)
    const isApplied = update.apply(id, event, now)
    if (isApplied && event.kind === 'lost') update.apply(id, { kind: 'tick' }, now)
    return { isApplied, command: update.get(id) }
  }

  /** The commands whose time has come and whose condition holds, in the order of sending. */
  async #ready(update: QueueUpdate, device: Device): Promise<Command[]> {
    const { runtime, state, publisher } = this.#parts
    const now = runtime.clock.now()
    const due = update.open().filter((command) => isSendable(command, now) && publisher.listenerFor(device, command))
    const current = due.some(({ options }) => options.condition) ? await state.of(device.name) : {}
    return due.filter(({ options: { condition } }) => !condition || evaluate(condition, current)).sort(inSendingOrder)
  }

  #sendReady(change: Change, update: QueueUpdate, dispatch: Dispatch, device: Device, ready: Command[]): void {
    const { runtime, publisher, lastSent } = this.#parts
    for (const command of ready) {
      const { commandId } = command
      const peer = publisher.listenerFor(device, command)
      if (!peer || dispatch.isBlocked(command, () => update.open())) continue
      if (this.#mustPause(device)) return
      if (!update.apply(commandId, { kind: 'sent', via: peer.info.sessionIdentifier }, runtime.clock.now())) continue
      this.#send(change, dispatch, update.get(commandId) as Command, peer)
      if (device.minCommandIntervalMs === 0) continue
      change.afterCommit(() => {
        lastSent.set(device.name, runtime.clock.now())
        this.wake()
      })
      return
    }
  }

  #mustPause({ name, minCommandIntervalMs }: Device): boolean {
    const { runtime, lastSent } = this.#parts
    const now = runtime.clock.now()
    // After a step back of the clock, the interval counts from now.
    if ((lastSent.get(name) ?? 0) > now) lastSent.set(name, now)
    const rest = (lastSent.get(name) ?? Number.NEGATIVE_INFINITY) + minCommandIntervalMs - now
    if (rest <= 0) return false
    this.#cancelPause?.()
    this.#cancelPause = runtime.clock.after(rest, () => this.wake())
    return true
  }

  #send(change: Change, dispatch: Dispatch, command: Command, peer: Peer): void {
    const { commandId, attempts: attempt, expiresAt } = command
    const tracker: Tracker = {
      isWanted: () => {
        const current = this.open.get(commandId)?.value
        if (!current || !isOnItsWay(current, attempt)) return false
        return this.#parts.runtime.clock.now() < expiresAt && this.screen(current)
      },
      onDelivered: () => this.report({ commandId, event: { kind: 'delivered', attempt }, isFact: true }),
      onLost: () => this.report({ commandId, event: { kind: 'lost', attempt }, isFact: true }),
      onRefused: (code, message) =>
        this.report({ commandId, event: { kind: 'refused', attempt, failure: { code, message } }, isFact: true }),
    }
    change.afterCommit(() => {
      this.carried.add(commandId)
      this.lastSentId = commandId
    })
    dispatch.send(change, command, peer, tracker)
  }
}
