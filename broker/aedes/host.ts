import type { IncomingMessage } from 'node:http'
import { Aedes, type Client } from 'aedes'
import mqttPacket from 'mqtt-packet'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { Session } from '../sessions/session.js'
import type { Subscriptions } from '../sessions/subscriptions.js'
import { Channel, type ChannelHost } from './channel.js'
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
export class AedesHost implements ChannelHost {
  readonly aedes: HostedAedes
  readonly hooks: Hooks
  current: Channel | undefined
  readonly #parts: Parts
  readonly #handle: Aedes['handle']
  #isListening = false

  constructor(parts: Parts) {
    const { runtime, dispatcher, subscriptions, hooks, messageHooks } = parts
    const mq = new Emitter({
      runtime,
      dispatcher,
      subscriptions,
      hooks,
      messageHooks,
      isAedesOwn: (filter, deliver) => !this.#isListening || this.current?.isSubscriptionOf(filter, deliver) === true,
    })
    const persistence = new Persistence({ runtime, retained: dispatcher.retained, host: this })
    // The connection keeps the deadline for a login itself, on the server's clock.
    const aedes = new Aedes({ mq, persistence, connectTimeout: NEVER_MS })
    this.aedes = aedes as HostedAedes
    this.hooks = hooks
    this.#parts = parts
    this.#handle = aedes.handle
    hooks.install(aedes, {
      preConnect: (_hook, client, packet, done) => channelOf(client)?.preConnect(packet, done) ?? false,
      authenticate: (_hook, client, _username, _password, done) => channelOf(client)?.authenticate(done) ?? false,
      authorizeSubscribe: (_hook, client, asked, done) => channelOf(client)?.authorizeSubscribe(asked, done) ?? false,
      published(hook, packet, client, done) {
        const outcome = hooks.call('published', (answer) => hook.call(aedes, packet, client, answer))
        if (outcome instanceof Promise)
          void outcome.then(({ error }) => hooks.shield('callback of publish', () => done(error)))
        else done(outcome.error)
        return true
      },
    })
    // Aedes goes by whether the session has subscriptions.
    aedes.on('connackSent', (connack, client) => {
      connack.sessionPresent = channelOf(client)?.isResumed === true
    })
    aedes.addListener('error', (err) => runtime.log.error({ err }, 'Aedes reported an error'))
  }

  async start(): Promise<void> {
    await this.aedes.listen()
    this.#isListening = true
  }

  stop(): Promise<void> {
    return new Promise((resolve) => this.aedes.close(resolve))
  }

  clientFor(channel: Channel, request: IncomingMessage | undefined): Client {
    return this.#handle(channel, request)
  }

  dropSubscription(session: Session, filter: string): void {
    const change = new Change()
    this.#parts.subscriptions.remove(change, session, filter)
    this.#parts.runtime.store.commitInBackground(change)
  }
}

/** A plugin may call a hook itself, with any object. */
function channelOf(client: Client | null): Channel | undefined {
  return client?.conn instanceof Channel ? client.conn : undefined
}
