import type { Device } from '../../access/principals.js'
import { Sequence } from '../../common/ids.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Command, isOpen, NEVER } from './command.js'
import { ID_PREFIX } from './command-keys.js'
import { advance } from './lifecycle.js'
import { resolveOptions } from './options.js'
import type { Origin, Permit } from './permit.js'
import type { CommandPublisher } from './publisher.js'
import type { RetryPolicies } from './retry-policies.js'
import { bindsFollowUp, type Meant } from './timed-orders.js'
import { after } from './transitions.js'

/** An order that has been checked for one device. */
export interface Target {
  device: Device
  first: Meant
  followUp: Meant | undefined
  approvers: string[] | undefined
}

interface Parts {
  runtime: Runtime
  publisher: CommandPublisher
  retryPolicies: RetryPolicies
  zone: string
}

/** Makes the records of new commands. */
export class Drafts {
  readonly sequence: Sequence
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.sequence = new Sequence(parts.runtime.clock)
  }

  of(permit: Permit, target: Target, origin: Origin): [command: Command, followUp?: Command] {
    const first = this.#first(permit, target, origin)
    if (!target.followUp || !isOpen(first)) return [first]
    const followUp = this.#followUp(first, target.followUp, bindsFollowUp(permit.rule) || first.approvers !== undefined)
    const { type, payload, commandId: followUpId } = followUp
    // biome-ignore lint/suspicious/noThenProperty: the option's name; its value is no function
    return [{ ...first, options: { ...first.options, then: { type, payload } }, timed: { followUpId } }, followUp]
  }

  #first({ actor, order, verbatim }: Permit, { device, first, approvers }: Target, origin: Origin): Command {
    const { runtime, publisher, retryPolicies, zone } = this.#parts
    const { source, dueAt, delayMs = 0, isInRollout } = origin
    const { type, payload, prepared } = first
    const { options: input = {} } = order
    const policy = prepared?.isOnce ? undefined : (retryPolicies.for(type) ?? prepared?.retry)
    const defaults = { policy, expireAfter: publisher.fetchingOf(device)?.expireAfter }
    const options = resolveOptions({ ...prepared?.options, ...input }, device, defaults, zone)
    const now = runtime.clock.now()
    const startAt = options.scheduledTime === undefined ? (dueAt ?? now) : Date.parse(options.scheduledTime)
    const expiresAt = after(startAt, options.expireAfter)
    const notBefore = Math.min(Math.max(startAt, now + delayMs), expiresAt)
    const status = approvers ? 'awaiting_approval' : 'queued'
    const command: Command = {
      commandId: ID_PREFIX + runtime.ids.next(),
      deviceId: device.name,
      type,
      status,
      payload,
      controls: prepared?.controls,
      moves: prepared?.moves,
      isOnce: prepared?.isOnce,
      options,
      metadata: input.metadata ?? {},
      createdBy: actor.name,
      senderUid: actor.uid,
      createdAt: now,
      source,
      madeOn: source ? undefined : runtime.nodes.id,
      sequence: this.sequence.next(),
      verbatim,
      approvers,
      turn: isInRollout ? 'waiting' : undefined,
      notBefore: notBefore > now ? notBefore : undefined,
      expiresAt,
      attempts: 0,
      retries: 0,
      timeline: [[status, now]],
    }
    return advance(command, { kind: 'tick' }, now)
  }

  /** It waits for nothing but its time, and is no part of a batch's counts. */
  #followUp(first: Command, { type, payload, prepared }: Meant, isBound: boolean): Command {
    const { commandId, deviceId, metadata, createdBy, senderUid, createdAt, source, madeOn } = first
    const { timeout, completeWithin, expireAfter, key } = first.options
    const completeOn = prepared?.options.completeOn ?? first.options.completeOn
    const waits = { timeout, completeWithin, completeOn, ackRequired: completeOn !== 'delivery', expireAfter }
    return {
      ...{ commandId: ID_PREFIX + this.#parts.runtime.ids.next(), deviceId, type, status: 'queued', payload },
      ...{ controls: prepared?.controls, moves: prepared?.moves, isOnce: prepared?.isOnce },
      options: { ...waits, priority: 'high', key },
      ...{ metadata, createdBy, senderUid, createdAt, madeOn, sequence: this.sequence.next() },
      source: source && { ...source, batchId: undefined },
      follows: { commandId, boundTo: isBound ? first.type : undefined },
      ...{ notBefore: NEVER, expiresAt: NEVER, attempts: 0, retries: 0 },
      timeline: [['queued', createdAt, `It follows ${commandId}`]],
    }
  }
}
