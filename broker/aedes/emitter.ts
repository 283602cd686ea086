import type { AedesPublishPacket } from 'aedes'
import { filterFault, isShared } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { type Envelope, envelopeOf, type Sender } from '../delivery/envelope.js'
import { Publisher } from '../delivery/publisher.js'
import { PLUGIN } from '../port.js'
import type { Subscriptions } from '../sessions/subscriptions.js'
import type { Hooks } from './hooks.js'
import type { MessageHooks } from './message-hooks.js'
import { messageOfPacket } from './packets.js'

type Done = (error?: Error) => void
type Deliver = (packet: AedesPublishPacket, done: () => void) => unknown

const CLIENT_EVENTS = /^\$SYS\/[\w-]+\/(new|disconnect)\/\w+$/

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  subscriptions: Subscriptions
  hooks: Hooks
  messageHooks: MessageHooks
  /** Aedes subscribes for its own kind of cluster, and for each client, whose session has that subscription already. */
  isAedesOwn(filter: string, deliver: unknown): boolean
}

/** Signalbox's delivery as Aedes's `mq`: what `aedes.publish`, `subscribe` and `unsubscribe` come down to. */
export class Emitter {
  readonly #parts: Parts
  readonly #publisher: Publisher
  /** The function that ends each subscription, by subscriber and filter. */
  readonly #subscribers = new Map<Deliver, Map<string, () => void>>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#publisher = new Publisher(parts.runtime, parts.dispatcher)
  }

  /** Calls back once the message is stored, and the router and other plugins have acted on it. */
  emit(packet: AedesPublishPacket, callback: Done): void {
    const { runtime, dispatcher, hooks } = this.#parts
    const done = (error?: Error): void => void hooks.shield('callback of publish', () => callback(error))
    // Aedes tells of each login and subscription there, mostly to nobody.
    if (!packet.retain && CLIENT_EVENTS.test(packet.topic) && !dispatcher.hasAudience(packet.topic)) {
      callback()
      return
    }
    const awaited: Promise<unknown>[] = []
    try {
      const message = messageOfPacket(packet)
      if (message.payload.length > runtime.limits.maxPacketBytes) {
        throw new RangeError(`The payload is over ${runtime.limits.maxPacketBytes} bytes (SIGNALBOX_MAX_PACKET_BYTES)`)
      }
      // Aedes's own events about its clients go there, and so do statistics.
      message.isLocal = message.qos === 0 && message.topic.startsWith('$SYS/')
      const sender: Sender = { principal: PLUGIN, waitFor: (work) => awaited.push(work) }
      const route = dispatcher.routes.of(message.topic)
      if (route.isEchoPrevented) message.retain = false
      const envelope = envelopeOf(message, runtime.clock.now(), route.topicBytes, sender)
      this.#parts.messageHooks.fromAedes.add(envelope)
      const work = this.#publisher.publish(envelope, route)
      if (work) awaited.push(work)
    } catch (error) {
      hooks.reportFault('publish', error)
      done(error as Error)
      return
    }
    if (awaited.length === 0) {
      // A plugin that publishes again from its callback must neither fill the stack nor keep sockets from being written.
      setImmediate(done)
      return
    }
    // Subscribers are called after the commit, and may add to the list then.
    Promise.all(awaited)
      .then(() => Promise.all(awaited))
      .then(() => done(), done)
  }

  on(filter: string, deliver: Deliver, done?: Done): void {
    if (this.#parts.isAedesOwn(filter, deliver)) {
      done?.()
      return
    }
    const { runtime, subscriptions, hooks } = this.#parts
    const fault = filterFault(filter) ?? (isShared(filter) && 'a plugin cannot be a member of a shared subscription')
    if (fault) {
      const error = new TypeError(`That is no filter for aedes.subscribe: ${fault}`)
      if (!done) throw error
      done(error)
      return
    }
    const filters = this.#subscribers.get(deliver) ?? new Map<string, () => void>()
    this.#subscribers.set(deliver, filters)
    if (!filters.has(filter))
      filters.set(
        filter,
        subscriptions.listen(filter, (envelope) => this.#deliver(deliver, envelope)),
      )
    if (!done) return
    const finish = (error?: Error): void => void hooks.shield('callback of subscribe', () => done(error))
    runtime.nodes.appliedEverywhere().then(() => setImmediate(finish), finish)
  }

  /** Calls back at once, so that a client is out of `aedes.clients` by the end of its `close`. */
  removeListener(filter: string, deliver: Deliver, done?: Done): void {
    const filters = this.#subscribers.get(deliver)
    filters?.get(filter)?.()
    filters?.delete(filter)
    if (filters?.size === 0) this.#subscribers.delete(deliver)
    done?.()
  }

  close(done: Done): void {
    for (const filters of this.#subscribers.values()) for (const end of filters.values()) end()
    this.#subscribers.clear()
    done()
  }

  #deliver(deliver: Deliver, envelope: Envelope): void {
    const { hooks, messageHooks } = this.#parts
    const packet = messageHooks.packetOf(envelope)
    const outcome = hooks.call('subscriber', (done) => deliver(packet, () => done()))
    if (outcome instanceof Promise) envelope.sender?.waitFor?.(outcome.then(() => {}))
  }
}
