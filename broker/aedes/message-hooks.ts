import type { AedesPublishPacket, Client } from 'aedes'
import type { Clock } from '../../common/clock.js'
import type { Envelope } from '../delivery/envelope.js'
import type { Watchers } from '../delivery/watchers.js'
import type { QoS } from '../port.js'
import { HookRefusal, type HookResult, type Hooks } from './hooks.js'
import { afterHook, packetOf } from './packets.js'

/** Calls Aedes's hooks and events for the messages that take the short way, from a client's inbox to the outboxes. */
export class MessageHooks implements Watchers {
  /** The messages of `aedes.publish`, which calls `published` and fires the event itself. */
  readonly fromAedes = new WeakSet<Envelope>()
  readonly #hooks: Hooks
  readonly #clock: Clock

  constructor(hooks: Hooks, clock: Clock) {
    this.#hooks = hooks
    this.#clock = clock
  }

  get checksPublish(): boolean {
    return this.#hooks.assigned.authorizePublish !== undefined
  }

  get checksForward(): boolean {
    return this.#hooks.assigned.authorizeForward !== undefined
  }

  get hearsPublished(): boolean {
    return this.#hooks.assigned.published !== undefined || this.#hooks.aedes.listenerCount('publish') > 0
  }

  get hearsAcknowledged(): boolean {
    return this.#hooks.aedes.listenerCount('ack') > 0
  }

  packetOf(envelope: Envelope, more?: Partial<AedesPublishPacket>): AedesPublishPacket {
    const clientId = envelope.sender?.clientId
    return packetOf(envelope, this.#clock, { brokerId: this.#hooks.aedes.id, ...(clientId && { clientId }), ...more })
  }

  authorizePublish(envelope: Envelope, packetId?: number): Envelope | Error | Promise<Envelope | Error> {
    const hooks = this.#hooks
    const packet = this.packetOf(envelope, packetId ? { messageId: packetId } : undefined)
    const expiry = packet.properties?.messageExpiryInterval
    const outcome = hooks.call('authorizePublish', (done) =>
      hooks.assigned.authorizePublish?.(clientOf(envelope), packet, done),
    )
    const judge = ({ error }: HookResult<unknown>): Envelope | Error => {
      const checked = error ?? hooks.shield('authorizePublish', () => afterHook(envelope, packet, expiry, this.#clock))
      if (checked && !(checked instanceof Error)) return checked
      return new HookRefusal('authorizePublish', checked ?? new Error('It has left a packet that is not valid'))
    }
    return outcome instanceof Promise ? outcome.then(judge) : judge(outcome)
  }

  authorizeForward(client: object, envelope: Envelope, qos: QoS, isRetained: boolean): Envelope | undefined {
    const hooks = this.#hooks
    const asSent = { ...envelope, qos, retain: isRetained }
    return hooks.shield('authorizeForward', () => {
      const shown = this.packetOf(asSent)
      const expiry = shown.properties?.messageExpiryInterval
      const packet = hooks.assigned.authorizeForward?.(client as Client, shown)
      if (packet instanceof Promise) packet.catch(() => {})
      return packet ? afterHook(asSent, packet, expiry, this.#clock) : undefined
    })
  }

  published(envelope: Envelope): void {
    const hooks = this.#hooks
    const { published } = hooks.assigned
    if (this.fromAedes.has(envelope)) return
    const packet = this.packetOf(envelope)
    const client = clientOf(envelope)
    const outcome = published && hooks.call('published', (done) => published(packet, client as Client, done))
    hooks.aedes.emit('publish', packet, client)
    if (!(outcome instanceof Promise || outcome?.error)) return
    const answered = Promise.resolve(outcome).then(({ error }) => {
      if (error) throw new HookRefusal('published', error)
    })
    if (envelope.sender?.waitFor) envelope.sender.waitFor(answered)
    else answered.catch(() => {})
  }

  acknowledged(client: object, messageId: number, qos: QoS, envelope: Envelope | undefined): void {
    const publish = envelope ? this.packetOf(envelope, { messageId, qos }) : { cmd: 'publish', messageId, qos }
    this.#hooks.aedes.emit('ack', qos === 1 ? publish : { cmd: 'pubrel', messageId }, client)
  }
}

function clientOf({ sender }: Envelope): Client | null {
  return (sender?.aedesClient as Client | undefined) ?? null
}
