import { Aedes, type Client } from 'aedes'
import mqttPacket from 'mqtt-packet'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { Subscriptions } from '../sessions/subscriptions.js'
import { Adapter } from './adapter.js'
import { Emitter } from './emitter.js'
import type { Hooks } from './hooks.js'
import type { MessageHooks } from './message-hooks.js'
import { Persistence } from './persistence.js'

/** With the documented members that its types leave out. */
export type HostedAedes = Aedes & { clients: Record<string, Client | undefined>; persistence: Persistence }

const NEVER_MS = 2 ** 31 - 1

// Its table of all 65,536 packet ids would cost 10 MB.
Object.assign(mqttPacket.writeToStream, { cacheNumbers: false })

interface Parts {
  runtime: Runtime
  dispatcher: Dispatcher
  subscriptions: Subscriptions
  hooks: Hooks
  messageHooks: MessageHooks
}

/** The Aedes instance that hosts the topic tree, with Signalbox's delivery as its emitter and its persistence. */
export class AedesHost {
  readonly aedes: HostedAedes
  readonly hooks: Hooks
  /** Aedes's own, which the broker replaces. */
  readonly handle: Aedes['handle']
  /** Whether a plugin, or a program that has started the server, holds `aedes`. It must be set before the first connection. */
  isSeen = false
  readonly #dispatcher: Dispatcher
  readonly #topics = new Map<string, string>()
  #isListening = false

  constructor(parts: Parts) {
    const { runtime, dispatcher, subscriptions, hooks, messageHooks } = parts
    const mq = new Emitter({
      runtime,
      dispatcher,
      subscriptions,
      hooks,
      messageHooks,
      isAedesOwn: (filter, deliver) => !this.#isListening || Adapter.isForClient(filter, deliver),
    })
    const persistence = new Persistence({ runtime, retained: dispatcher.retained })
    // The connection keeps the deadline for a login itself, on the server's clock.
    const aedes = new Aedes({ mq, persistence, connectTimeout: NEVER_MS })
    this.aedes = aedes as HostedAedes
    this.hooks = hooks
    this.#dispatcher = dispatcher
    this.handle = aedes.handle
    hooks.install(aedes, {
      preConnect: (_hook, client, packet, done) => Adapter.of(client)?.preConnect(packet, done) ?? false,
      authenticate: (_hook, client, _username, _password, done) => Adapter.of(client)?.authenticate(done) ?? false,
      authorizeSubscribe: (_hook, client, asked, done) => Adapter.of(client)?.authorizeSubscribe(asked, done) ?? false,
      published(hook, packet, client, done) {
        const outcome = hooks.call('published', (answer) => hook.call(aedes, packet, client, answer))
        if (outcome instanceof Promise)
          void outcome.then(({ error }) => hooks.shield('callback of publish', () => done(error)))
        else done(outcome.error)
        return true
      },
    })
    aedes.on('connackSent', (connack, client) => Adapter.of(client)?.connackSent(connack))
    aedes.addListener('error', (err) => runtime.log.error({ err }, 'Aedes reported an error'))
  }

  /** Publishes as Aedes does of its clients, if anyone listens. */
  announce(event: string, text: () => string): void {
    const topic = this.#topics.get(event) ?? `$SYS/${this.aedes.id}/${event}`
    this.#topics.set(event, topic)
    if (!this.#dispatcher.hasAudience(topic)) return
    this.aedes.publish(
      { cmd: 'publish', topic, payload: Buffer.from(text()), qos: 0, retain: false, dup: false },
      () => {},
    )
  }

  async start(): Promise<void> {
    await this.aedes.listen()
    this.#isListening = true
  }

  stop(): Promise<void> {
    return new Promise((resolve) => this.aedes.close(resolve))
  }
}
