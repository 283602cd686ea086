import type { Actors } from '../../access/actors.js'
import type { Device, Principals } from '../../access/principals.js'
import type { Peer } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import type { Trickle } from '../../common/trickle.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Notes } from '../../persistence/notes.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Versioned } from '../../persistence/store.js'
import { evaluate } from '../conditions.js'
import type { DeviceState } from '../devices/device-state.js'
import type { InterestedNodes } from '../devices/interested-nodes.js'
import type { OfferRequest } from '../dialects/fetching.js'
import type { Dispatch } from '../dialects/transport.js'
import { type Command, inSendingOrder, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'
import { advance, isSendable } from './lifecycle.js'
import { OpenCommands } from './open-commands.js'
import { Pace } from './pace.js'
import type { CommandPublisher } from './publisher.js'
import { type Outcome, QueueUpdate, type Task } from './queue-update.js'
import { objectionTo } from './rules/sender-rights.js'
import { trackerOf } from './tracker.js'

/** Bounds what an outage can leave waiting in memory for one device. */
const MAX_KEPT_TASKS = 5000
/** The news that has a node read a command again. Unlike that of a step, it is part of the commit. */
export const URGENT_NEWS = 'command-urgent'
const ONLY_FOR_OPEN = ['delivered', 'lost', 'refused', 'acknowledged', 'progressed']

export interface QueueParts {
  runtime: Runtime
  principals: Principals
  actors: Actors
  records: CommandRecords
  publisher: CommandPublisher
  state: DeviceState
  interested: InterestedNodes | undefined
  /** When each paced device was last sent a command. */
  lastSent: Notes<number>
  /** Fires with each state that a command gets into, and whether that was on another node. */
  changed: Signal<[Command, boolean?]>
  /** Fires with the id of a device whose offers this node now knows to have changed. */
  offersChanged: Signal<[string]>
  /** Whether a device fetches its commands, and is connected to no node that would put them on offer. */
  needsOffering(deviceId: string): boolean
  /** For waking the queues of a batch. */
  trickle: Trickle
}

interface Pending {
  task: Task
  resolve: ((outcome: Outcome) => void) | undefined
  reject: ((error: unknown) => void) | undefined
}

/**
 * One device's open commands. All that happens to them takes effect in updates, each one commit: the events that have
 * come since the last, and the sending of whatever they leave ready.
 */
export class DeviceQueue {
  readonly open: OpenCommands
  /** In a cluster, the device's connections to this node, by session identifier. */
  readonly connections = new Set<string>()
  /** Whether `open` has them all, and this node hears of each change. If not, each update reads them first. */
  isComplete: boolean
  lastSentId: string | undefined
  readonly #parts: QueueParts
  readonly #deviceId: string
  readonly #all: Map<string, DeviceQueue>
  #tasks: Pending[] = []
  #isRunning = false
  #wantsUpdate = false
  #staged = 0
  #added = 0
  /** New commands that are not stored yet, and lost ones that are not queued again yet: both are ahead in line. */
  #aheadInLine = 0
  readonly #pace: Pace

  /** `all` is where it is kept, which it leaves when its device is gone. */
  constructor(parts: QueueParts, deviceId: string, all: Map<string, DeviceQueue>) {
    this.#all = all
    this.#parts = parts
    this.#deviceId = deviceId
    this.isComplete = !parts.runtime.cluster
    this.open = new OpenCommands(parts.records, deviceId, () => parts.offersChanged.emit(deviceId))
    this.#pace = new Pace(parts.runtime.clock, parts.lastSent, () => this.wake())
  }

  /** Whether its commands stay in memory: on a lone server always, and on a node while the device is connected to it. */
  get isHeld(): boolean {
    return !this.#parts.runtime.cluster || this.connections.size > 0
  }

  /** Events that an outage has held up wait for the next wake. */
  get hasTasks(): boolean {
    return this.#tasks.length > 0
  }

  /** For a queue that is not complete, `base` is from `readBase`. */
  size(base?: number): number {
    return (base === undefined ? this.open.size : base + this.#added) + this.#staged
  }

  /** The store's count, less all that this node had added, so that those which it adds meanwhile are not missed. */
  async readBase(): Promise<number> {
    const { runtime, records } = this.#parts
    const added = this.#added
    const base = (await records.countOpen(this.#deviceId)) - added
    // Those that landed during the reading may count twice.
    const isInDoubt = added !== this.#added && this.size(base) >= runtime.limits.maxOpenCommands
    return isInDoubt ? this.readBase() : base
  }

  /** Adds a new command to someone else's commit. If nothing stands in its way, that same commit sends it. */
  stage(change: Change, device: Device, draft: Command): Command {
    const { runtime, records, publisher, changed, trickle } = this.#parts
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
      this.#added++
      this.open.remember(record)
      // In the same step, since a long batch is completed in slices, and a repair between two would take it for lost.
      if (peer) this.open.carried.add(draft.commandId)
      changed.emit(record.value)
      // Rights that were taken while it was being stored found no command to cancel.
      this.screen(record.value)
      if (peer || draft.turn) this.tidy()
      else if (draft.source?.batchId) trickle.run(() => this.wake())
      else this.wake()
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

  submit(task: Task): Promise<Outcome> {
    return new Promise((resolve, reject) => this.#enqueue({ task, resolve, reject }))
  }

  /** Answers a device that fetches its commands, in turn with all else that happens to them. */
  async serve(request: OfferRequest): Promise<void> {
    // The device may just have come from another node, whose news is still on its way.
    if (this.#parts.runtime.cluster && this.isComplete) await this.open.load()
    await this.submit({ commandId: request.commandId, event: { kind: 'tick' }, request })
  }

  /** For an event that nobody waits for. */
  report(task: Task): void {
    this.#enqueue({ task, resolve: undefined, reject: undefined })
  }

  /** Something has changed that may let a command go. */
  wake(): void {
    if (this.isHeld || this.hasTasks || this.#parts.needsOffering(this.#deviceId)) this.#plan()
    else this.tidy()
  }

  /** Lets go of what was read for a device that is not connected here, and of the whole queue if there is no device. */
  tidy(): void {
    const id = this.#deviceId
    const isIdle = !this.#isRunning && !this.hasTasks && this.size() + this.connections.size === 0
    if (isIdle && !this.#parts.principals.device(id) && this.#all.get(id) === this) this.#all.delete(id)
    if (this.isHeld || this.open.size === 0) return
    // Not at once, so that whoever has just made a command need not read it.
    setImmediate(() => {
      if (this.isHeld || this.#isRunning) return
      this.open.clear()
      this.open.carried.clear()
      this.tidy()
    })
  }

  #plan(): void {
    this.#wantsUpdate = true
    if (this.#isRunning) return
    this.#isRunning = true
    // Waiting for the rest of what was read from the socket lets a PUBACK, an ack and a result share a commit.
    queueMicrotask(() => this.#run())
  }

  #enqueue(pending: Pending): void {
    if (pending.task.event.kind === 'lost') this.#aheadInLine++
    this.#tasks.push(pending)
    this.wake()
  }

  #mayGoAtOnce(device: Device, command: Command, now: number): boolean {
    const isPlain =
      this.#parts.publisher.isDirect(device) && device.minCommandIntervalMs === 0 && !command.options.condition
    const isFirst = this.isComplete && this.#aheadInLine === 0 && !this.open.some((other) => isSendable(other, now))
    return isPlain && isFirst && isSendable(command, now)
  }

  async #run(): Promise<void> {
    while (this.#wantsUpdate) {
      const tasks = this.#tasks
      this.#tasks = []
      this.#wantsUpdate = false
      try {
        const outcomes = await retryOnConflict((isRetry) =>
          this.#update(
            tasks.map(({ task }) => task),
            isRetry,
          ),
        )
        tasks.forEach(({ task, resolve }, index) => {
          if (task.event.kind === 'lost') this.#aheadInLine--
          resolve?.(outcomes[index] as Outcome)
        })
      } catch (error) {
        this.#postpone(tasks, error)
      }
    }
    this.#isRunning = false
    this.tidy()
  }

  #postpone(tasks: Pending[], err: unknown): void {
    if (!isRefusal(err)) this.#parts.runtime.log.error({ err, deviceId: this.#deviceId }, "A device's queue failed")
    for (const { reject } of tasks) reject?.(err)
    const kept = tasks.filter(({ task }, index) => task.isFact && index < MAX_KEPT_TASKS && isRefusal(err))
    this.#aheadInLine -= tasks.filter((each) => each.task.event.kind === 'lost' && !kept.includes(each)).length
    this.#tasks.unshift(
      ...kept.map(({ task }) => ({ task: { ...task, alongside: undefined }, resolve: undefined, reject: undefined })),
    )
  }

  async #update(tasks: Task[], isRetry: boolean): Promise<Outcome[]> {
    const { runtime, principals, records, publisher, changed, interested } = this.#parts
    if (isRetry || !this.isComplete) await this.open.load()
    const ended = tasks.some(this.#needsEnded) ? await this.#readEnded(tasks) : []
    const update = new QueueUpdate(this.open)
    for (const record of ended) update.stored.set(record.value.commandId, record)
    const outcomes = tasks.map((task) => update.perform(task, runtime.clock.now()))
    const device = principals.device(this.#deviceId)
    const ready =
      device && update.open().some(({ status }) => status === 'queued') ? await this.#ready(update, device) : []
    const finished = [...update.changed.values()].filter((command) => !isOpen(command) && command.attempts > 0)
    const dispatch =
      device && !publisher.isDirect(device) ? await publisher.dispatchFor(device, [...finished, ...ready]) : publisher

    const change = new Change()
    const saved: Versioned<Command>[] = []
    change.afterCommit(() => {
      for (const record of saved) this.open.remember(record)
      for (const step of update.steps) changed.emit(step)
    })
    for (const command of finished) dispatch.finish(change, command)
    if (device) this.#sendReady(change, update, dispatch, device, ready)
    dispatch.save(change)
    for (const { request } of tasks) if (request) update.serve(request, change, runtime.clock.now())
    const fetching = device && publisher.fetchingOf(device)
    const offers = fetching && update.offers()
    if (offers) fetching.announce(change, this.#deviceId, ...offers)
    for (const [id, command] of update.changed) saved.push(records.save(change, command, update.stored.get(id)))
    if (interested?.isConnectedElsewhere(this.#deviceId)) {
      for (const { deviceId, commandId } of update.urgent())
        interested.tellWith(change, deviceId, URGENT_NEWS, [deviceId, commandId])
    }
    tasks.forEach((task, index) => {
      task.alongside?.(change, outcomes[index] as Outcome)
    })
    if (change.writes.length > 0 || change.effects.length > 1) await runtime.store.commit(change)
    return outcomes
  }

  /** A late result can still change an ended command, and whoever asks about one wants to see it. */
  readonly #needsEnded = ({ commandId, event }: Task): boolean =>
    commandId !== undefined && !this.open.has(commandId) && !ONLY_FOR_OPEN.includes(event.kind)

  async #readEnded(tasks: Task[]): Promise<Versioned<Command>[]> {
    const ids = new Set(tasks.filter(this.#needsEnded).map(({ commandId }) => commandId as string))
    const records = await Promise.all([...ids].map((id) => this.#parts.records.read(id)))
    return records.filter((record) => record?.value.deviceId === this.#deviceId) as Versioned<Command>[]
  }

  /** The commands whose time has come and whose condition holds, in the order of sending. */
  async #ready(update: QueueUpdate, device: Device): Promise<Command[]> {
    const { runtime, state, publisher } = this.#parts
    const now = runtime.clock.now()
    // The node that has the device makes its offers, since it keeps their pace.
    const mayOffer = this.isHeld || this.#parts.needsOffering(device.name)
    const hasWay = (command: Command): unknown =>
      publisher.fetchingOf(device) ? mayOffer && !command.offer : publisher.listenerFor(device, command)
    const due = update.open().filter((command) => isSendable(command, now) && hasWay(command))
    const current = due.some(({ options }) => options.condition) ? await state.of(device.name) : {}
    return due.filter(({ options: { condition } }) => !condition || evaluate(condition, current)).sort(inSendingOrder)
  }

  #sendReady(change: Change, update: QueueUpdate, dispatch: Dispatch, device: Device, ready: Command[]): void {
    const { runtime, publisher } = this.#parts
    this.#pace.release(change, device, ready, (command) => {
      const { commandId } = command
      if (publisher.fetchingOf(device)) return this.#offer(change, update, command)
      const peer = publisher.listenerFor(device, command)
      if (!peer || dispatch.isBlocked(command, () => update.open())) return false
      if (!update.apply(commandId, { kind: 'sent', via: peer.info.sessionIdentifier }, runtime.clock.now()))
        return false
      this.#send(change, dispatch, update.get(commandId) as Command, peer)
      return true
    })
  }

  #offer(change: Change, update: QueueUpdate, command: Command): boolean {
    const { commandId } = command
    if (!this.screen(command) || !update.apply(commandId, { kind: 'offered' }, this.#parts.runtime.clock.now()))
      return false
    change.afterCommit(() => {
      this.lastSentId = commandId
    })
    return true
  }

  #send(change: Change, dispatch: Dispatch, command: Command, peer: Peer): void {
    const { commandId } = command
    change.afterCommit(() => {
      this.open.carried.add(commandId)
      this.lastSentId = commandId
    })
    dispatch.send(change, command, peer, trackerOf(command, this, this.#parts.runtime))
  }
}
