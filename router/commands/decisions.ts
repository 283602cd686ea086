import type { Actor } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import type { MqttGate } from '../../access/mqtt-gate.js'
import type { Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Presence } from '../presence/presence.js'
import { type Command, hasAnswered, isOpen } from './command.js'
import type { Commands } from './commands.js'
import type { TaskResult } from './queue-update.js'
import type { Queues } from './queues.js'
import type { RateLimit } from './rules/rate-limit.js'
import { isApprover } from './rules/role-rules.js'
import { checkCouldSend, isSentBy } from './rules/sender-rights.js'

interface Parts {
  runtime: Runtime
  principals: Principals
  gate: MqttGate
  audit: Audit
  commands: Commands
  queues: Queues
  presence: Presence
  rateLimit: RateLimit
  changed: Signal<[Command, boolean?]>
}

const ACTIONS = { approved: 'command.approve', denied: 'command.deny', cancelled: 'command.cancel' }

/** Whether it waits, or would go again after a dropped connection or a timeout. */
function mayYetBeSent(command: Command): boolean {
  if (command.status !== 'delivered') return !hasAnswered(command)
  return command.retries < (command.options.retry?.count ?? 0)
}

/** What people decide about a command that exists: to approve, deny or cancel it, or to take its sender's rights. */
export class CommandDecisions {
  readonly #parts: Parts
  readonly #senders = new Set<string>()
  readonly #plannedReviews = new Set<string | undefined>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, gate, queues, principals, changed, rateLimit } = this.#parts
    changed.listen(({ createdBy }) => this.#senders.add(createdBy))
    gate.changed.listen((name) => {
      // Few devices have ever sent a command, and changing any other must not cost a look at every queue.
      if (this.#senders.has(name) || principals.user(name)) this.#reviewSender(name)
    })
    principals.changed.listen((row, old) => {
      if (!old || row?.uid === old.uid) return
      if (old.kind === 'user') this.#reviewSender(old.name)
      this.#senders.delete(old.name)
      rateLimit.forget(old.name)
    })
    // A device that leaves a group leaves the roles that had it through that group.
    principals.changed.listen((row, old) => {
      if (row?.kind !== 'device') return
      this.#review(queues.held(row.name))
      if (old) this.#reviewStored(row.name)
    })
    const reviewAll = async (): Promise<void> => this.#review(await queues.allOpen())
    runtime.store.recovery.onStart(reviewAll)
    runtime.store.recovery.onRepair(reviewAll)
  }

  async decide(actor: Actor, commandId: string, kind: 'approved' | 'denied', reason?: string): Promise<Command> {
    const found = await this.#parts.commands.get(actor, commandId)
    if (!isApprover(actor, found))
      throw new Refusal('forbidden', `${actor.name} is in no role that may approve or deny this command`)
    if (kind === 'approved' && found.createdBy === actor.name)
      throw new Refusal('forbidden', 'Nobody approves their own command')
    const note = `${kind === 'approved' ? 'Approved' : 'Denied'} by ${actor.name}${reason ? `: ${reason}` : ''}`
    const { command = found, isApplied } = await this.#apply(actor, found, kind, note)
    if (!isApplied)
      throw new Refusal('not_awaiting_approval', `The command is not awaiting approval: it is ${command.status}`)
    return command
  }

  /** Cancelling twice is harmless. For a timed command that has been sent, it sends the follow-up now. */
  async cancel(actor: Actor, commandId: string): Promise<Command> {
    const { runtime, presence, commands } = this.#parts
    const found = await commands.get(actor, commandId)
    this.#checkMayCancel(actor, found)
    const isRunning =
      found.timed !== undefined && isOpen(await commands.get(actor, found.timed.followUpId).catch(() => found))
    const hasEnded = (command: Command): boolean => !isOpen(command) && command.status !== 'cancelled' && !isRunning
    const { command = found } = hasEnded(found)
      ? {}
      : await this.#apply(actor, found, 'cancelled', `Cancelled by ${actor.name}`)
    if (hasEnded(command)) throw new Refusal('command_ended', `The command has already ended: it is ${command.status}`)
    // From the reply on, no node may still be about to send it.
    if (command.attempts > 0 || command.offer)
      await runtime.nodes.appliedEverywhere(presence.otherNodesOf(command.deviceId))
    return command
  }

  #checkMayCancel(actor: Actor, command: Command): void {
    if (actor.role?.isOperator) return
    if (command.follows?.boundTo !== undefined && isOpen(command)) {
      const message = `Only an operator or an admin may cancel this follow-up. To end its command now, cancel ${command.follows.commandId}`
      throw new Refusal('forbidden', message)
    }
    if (!isSentBy(command, actor) && checkCouldSend(actor, command, this.#parts.principals))
      throw new Refusal('forbidden', `${actor.name} needs approval for such commands, so may cancel only their own`)
  }

  #apply(
    { name }: Actor,
    { commandId, deviceId, type }: Command,
    kind: keyof typeof ACTIONS,
    note: string,
  ): Promise<TaskResult> {
    const { queues, audit } = this.#parts
    const alongside = (change: Change, { isApplied }: TaskResult): void => {
      if (isApplied)
        audit.stage(change, { actor: name, action: ACTIONS[kind], target: deviceId, details: { commandId, type } })
    }
    return queues.of(deviceId).submit({ commandId, event: { kind, note, isAsked: true }, alongside })
  }

  #reviewSender(name: string): void {
    this.#review(this.#parts.queues.held().filter(({ createdBy }) => createdBy === name))
    this.#reviewStored()
  }

  /** For the commands that no node holds. If the reading fails, each is still screened before it is sent. */
  #reviewStored(deviceId?: string): void {
    if (this.#plannedReviews.has(deviceId)) return
    this.#plannedReviews.add(deviceId)
    // A change to a role is one for each of its users.
    queueMicrotask(() => {
      this.#plannedReviews.delete(deviceId)
      this.#parts.queues.allOpen(deviceId).then(
        (open) => this.#review(open),
        () => {},
      )
    })
  }

  #review(commands: Command[]): void {
    for (const command of commands.filter(mayYetBeSent)) {
      if (this.#parts.queues.of(command.deviceId).screen(command)) this.#senders.add(command.createdBy)
    }
  }
}
