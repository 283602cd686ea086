import type { Actors } from '../../access/actors.js'
import type { Device } from '../../access/principals.js'
import { isRefusal } from '../../common/errors.js'
import type { Pacer } from '../../common/pacer.js'
import type { Signal } from '../../common/signal.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Versioned } from '../../persistence/store.js'
import type { OfferRequest } from '../dialects/fetching.js'
import { type Command, keysOf } from './command.js'
import type { CommandRecords, SavedCommand } from './command-records.js'
import { advance, isSendable } from './lifecycle.js'
import { OpenCommands } from './open-commands.js'
import { QueueSender, type SenderParts } from './queue-sender.js'
import { QueueUpdate, type Task, type TaskResult } from './queue-update.js'
import { objectionTo } from './rules/sender-rights.js'
import { supersede } from './succession.js'

/** Bounds what an outage can leave waiting in memory for one device. */
const MAX_KEPT_TASKS = 5000
const ONLY_FOR_OPEN = ['delivered', 'lost', 'refused', 'acknowledged', 'progressed']

export interface QueueParts extends SenderParts {
  actors: Actors
  records: CommandRecords
  /** Fires with each state that a command gets into, and whether that was on another node. */
  changed: Signal<[Command, boolean?]>
  /** Fires with the id of a device whose offers this node now knows to have changed. */
  offersChanged: Signal<[string]>
  /** For waking the queues of a batch. */
  pacer: Pacer
}

interface Pending {
  task: Task
  resolve?: (result: TaskResult) => void
  reject?: (error: unknown) => void
}

/**
 * One device's commands. All that happens to them takes effect in updates, one at a time: load the open commands, apply
 * the events that have come, end what is superseded, decide what is then ready, commit, and send.
 */
export class DeviceQueue {
  readonly open: OpenCommands
  readonly sender: QueueSender
  readonly #parts: QueueParts
  readonly #deviceId: string
  readonly #onIdle: (deviceId: string) => void
  /** Each stays until its update has ended. Those that an outage has held up wait for the next wake. */
  #pending: Pending[] = []
  #isRunning = false
  #wantsUpdate = false

  constructor(parts: QueueParts, deviceId: string, onIdle: (deviceId: string) => void) {
    this.#parts = parts
    this.#deviceId = deviceId
    this.#onIdle = onIdle
    this.open = new OpenCommands(parts, deviceId)
    this.sender = new QueueSender(parts, this)
  }

  get isIdle(): boolean {
    return !this.#isRunning && this.#pending.length + this.open.count() === 0
  }

  /** Adds a new command to someone else's commit. If it is next in line, that commit sends it, which saves an update. */
  add(change: Change, device: Device, draft: Command): Command {
    const { runtime, records, pacer } = this.#parts
    const now = runtime.clock.now()
    const peer = this.#hasNoneAhead(now) ? this.sender.listenerAtOnce(device, draft, now) : undefined
    const first = peer ? advance(draft, { kind: 'sent', via: peer.info.sessionIdentifier }, now) : draft
    const saved = records.save(change, first)
    const { command } = saved
    this.open.uncommitted.set(command.commandId, command)
    change.onFailure(() => this.open.uncommitted.delete(command.commandId))
    change.afterCommit(() => {
      this.take(saved, change.position)
      // Rights that were taken while it was being stored found no command to cancel.
      this.screen(command)
      if (peer || draft.turn || draft.follows) return
      // With a key it has work to do even where it cannot be sent.
      const wake = (): void => (keysOf(draft).length > 0 && !this.open.isHeld ? this.report({}) : this.wake())
      if (draft.source?.batchId) pacer.run(wake)
      else wake()
    })
    if (peer) this.sender.send(change, command, peer)
    return command
  }

  /** Takes what a commit has made of a command, on this node or on another. */
  take({ command, earlierSteps, isStep }: SavedCommand, version: number, isRemote = false): void {
    const { changed, offersChanged } = this.#parts
    this.open.remember(command, version)
    if (command.offer) offersChanged.emit(this.#deviceId)
    for (const step of earlierSteps) changed.emit(step, isRemote)
    if (isStep) changed.emit(command, isRemote)
  }

  /** A command goes, or goes again, only if its sender could send it now. Any other is cancelled. */
  screen(command: Command): boolean {
    // While a node reloads, its users and roles may not fit together. A repair follows.
    if (this.#parts.runtime.nodes.refusal) return false
    const note = objectionTo(command, this.#parts.actors, this.#parts.principals)
    if (note) this.report({ commandId: command.commandId, event: { kind: 'cancelled', note }, isFact: true })
    return !note
  }

  submit(task: Task): Promise<TaskResult> {
    return new Promise((resolve, reject) => this.#enqueue({ task, resolve, reject }))
  }

  /** For an event that nobody waits for. */
  report(task: Task): void {
    this.#enqueue({ task })
  }

  /** Answers a device that fetches its commands, in turn with all else that happens to them. */
  async serve(request: OfferRequest): Promise<void> {
    // An answer that changes nothing has no version check.
    await this.#parts.runtime.nodes.appliedHere()
    await this.submit({ commandId: request.commandId, event: { kind: 'tick' }, request })
  }

  /** Something has changed that may let a command go. */
  wake(): void {
    if (this.#pending.length === 0 && !this.sender.maySendTo(this.#deviceId)) return
    this.#wantsUpdate = true
    if (this.#isRunning) return
    this.#isRunning = true
    // Waiting for the rest of what was read from the socket lets a PUBACK, an ack and a result share a commit.
    queueMicrotask(() => this.#run())
  }

  #enqueue(pending: Pending): void {
    this.#pending.push(pending)
    this.wake()
  }

  #hasNoneAhead(now: number): boolean {
    const { open } = this
    if (!open.isLoaded || this.#pending.some(({ task }) => task.event?.kind === 'lost')) return false
    for (const { status } of open.uncommitted.values()) if (status !== 'sent') return false
    return !open.some((command) => isSendable(command, now))
  }

  async #run(): Promise<void> {
    while (this.#wantsUpdate) {
      const tasks = this.#pending.map(({ task }) => task)
      this.#wantsUpdate = false
      try {
        const results = await retryOnConflict(() => this.#update(tasks))
        this.#pending
          .splice(0, tasks.length)
          .forEach(({ resolve }, index) => void resolve?.(results[index] as TaskResult))
      } catch (error) {
        this.#fail(this.#pending.splice(0, tasks.length), error)
      }
    }
    this.#isRunning = false
    this.#onIdle(this.#deviceId)
  }

  async #update(tasks: Task[]): Promise<TaskResult[]> {
    const { runtime, principals } = this.#parts
    const update = await this.#load(tasks)
    const outcomes = tasks.map((task) => update.perform(task, runtime.clock.now()))
    const [device, now] = [principals.device(this.#deviceId), runtime.clock.now()]
    supersede(update, now)
    const plan = device && (await this.sender.plan(update, device, now))

    const change = new Change()
    let saved: SavedCommand[] = []
    // Ahead of the sending, which looks at memory once more.
    change.afterCommit(() => {
      for (const each of saved) this.take(each, change.position)
    })
    if (plan) this.sender.carryOut(change, update, plan)
    for (const { request } of tasks) if (request) update.serve(request, change, runtime.clock.now())
    if (device) this.sender.announceOffers(change, update, device)
    const results = outcomes.map(({ command, isApplied }) => ({
      command: update.get(command?.commandId ?? ''),
      isApplied,
    }))
    saved = update.saveIn(change, this.#parts.records)
    tasks.forEach((task, index) => void task.alongside?.(change, results[index] as TaskResult))
    if (change.writes.length > 0 || change.effects.length > 1) await runtime.store.commit(change)
    return results
  }

  /** A late result can still change an ended command, and whoever asks about one wants to see it. */
  async #load(tasks: Task[]): Promise<QueueUpdate> {
    const update = new QueueUpdate(await this.open.current())
    const ended = new Set<string>()
    for (const { commandId, event } of tasks)
      if (commandId !== undefined && !update.get(commandId) && !ONLY_FOR_OPEN.includes(event?.kind ?? ''))
        ended.add(commandId)
    if (ended.size === 0) return update
    const records: (Versioned<Command> | undefined)[] = await Promise.all(
      [...ended].map((id) => this.#parts.records.read(id)),
    )
    for (const record of records)
      if (record?.value.deviceId === this.#deviceId) update.stored.set(record.value.commandId, record)
    return update
  }

  #fail(failed: Pending[], err: unknown): void {
    if (!isRefusal(err)) this.#parts.runtime.log.error({ err, deviceId: this.#deviceId }, "A device's queue failed")
    for (const { reject } of failed) reject?.(err)
    const facts = isRefusal(err) ? failed.slice(0, MAX_KEPT_TASKS).filter(({ task }) => task.isFact) : []
    this.#pending.unshift(...facts.map(({ task }) => ({ task: { ...task, alongside: undefined } })))
  }
}
