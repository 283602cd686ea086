import { Duplex, Readable } from 'node:stream'
import { Aedes, type AedesOptions, type AuthenticateError, type Client, type ConnectPacket } from 'aedes'
import mqttPacket from 'mqtt-packet'
import { type ErrorCode, isRefusal, messageOf } from '../common/errors.js'
import type { DisconnectReason, Message } from './port.js'
import type { Subscription } from './wire/control-checks.js'
import { SUBSCRIPTION_REFUSED } from './wire/packets.js'

/*
 * Aedes conducts the control side of each connection: CONNECT, SUBSCRIBE, UNSUBSCRIBE, PINGREQ and the keep-alive.
 * Messages never enter it. It acknowledges them before they are stored and lets them overtake each other, and no hook
 * changes that; docs/architecture.md has the list.
 */

export interface Hello {
  clientId: string
  isClean: boolean
  username?: string
  password?: Buffer
  will?: Message
}

/** What Aedes's hooks ask of a connection. */
export interface ControlHandler {
  logIn(hello: Hello): Promise<void>
  grant(subscription: Subscription): Promise<boolean>
  close(reason: DisconnectReason): void
  fail(error: unknown): void
}

const CONNACK_CODES: Partial<Record<ErrorCode, number>> = { conflict: 2, forbidden: 2, unauthorized: 4 }
const SERVER_UNAVAILABLE = 3
const NEVER_MS = 2 ** 31 - 1

// Its table of all 65,536 packet ids would cost 10 MB.
Object.assign(mqttPacket.writeToStream, { cacheNumbers: false })

/** The stream that Aedes takes for the client's socket: one packet in, one reply out. */
export class ControlChannel extends Duplex {
  readonly handler: ControlHandler
  hello: Hello | undefined
  readonly #client: Client & { _keepaliveTimer?: NodeJS.Timeout | null }
  #reply: Buffer[] = []
  #onReply: ((reply: Buffer | undefined) => void) | undefined

  constructor(aedes: Aedes, handler: ControlHandler) {
    super()
    this.handler = handler
    this.#client = aedes.handle(this)
  }

  /** Resolves with Aedes's reply, or with nothing if the channel closes first. */
  ask(frame: Buffer): Promise<Buffer | undefined> {
    return new Promise((resolve) => {
      if (this.destroyed) return resolve(undefined)
      this.#onReply = resolve
      this.push(frame)
    })
  }

  /** Aedes merges a filter that one SUBSCRIBE names twice, but the client is owed a code for each [MQTT-3.8.4-4]. */
  async askSubscribe(
    frame: Buffer,
    asked: Subscription[],
  ): Promise<{ reply: Buffer; granted: Subscription[] } | undefined> {
    const reply = await this.ask(frame)
    if (!reply) return undefined
    const merged = [...new Map(asked.map((subscription) => [subscription.filter, subscription])).values()]
    const codes = reply.subarray(-merged.length)
    const granted = merged.filter((_, index) => codes[index] !== SUBSCRIPTION_REFUSED)
    if (merged.length === asked.length) return { reply, granted }
    const filters = new Set(granted.map(({ filter }) => filter))
    const suback = mqttPacket.generate({
      cmd: 'suback',
      messageId: reply.readUInt16BE(reply.length - merged.length - 2),
      granted: asked.map(({ filter, qos }) => (filters.has(filter) ? qos : SUBSCRIPTION_REFUSED)),
    })
    return { reply: suback, granted }
  }

  /** A packet that goes past Aedes counts for the keep-alive too. */
  heardFromClient(): void {
    this.#client._keepaliveTimer?.refresh()
  }

  // Aedes writes each packet in pieces, between a cork and an uncork.
  override cork(): void {}

  override write(piece: Buffer | string): boolean {
    this.#reply.push(Buffer.from(piece))
    return true
  }

  override uncork(): void {
    this.#onReply?.(Buffer.concat(this.#reply))
    this.#reply = []
  }

  override _read(): void {}

  override _destroy(_error: Error | null, done: () => void): void {
    this.#onReply?.(undefined)
    this.#client.close()
    done()
  }
}

function channelOf(client: Client): ControlChannel {
  return client.conn as ControlChannel
}

/** Sessions, routing and takeovers are the broker's, so Aedes is left with none to keep. */
class ControlOnlyAedes extends Aedes {
  override publish(): void {}
  override subscribe(_filter: string, _deliver: unknown, done: () => void): void {
    done()
  }
  override unsubscribe(_filter: string, _deliver: unknown, done?: () => void): void {
    done?.()
  }
  registerClient(): void {}
}

const nothing = async (): Promise<void> => {}
const NO_PERSISTENCE = {
  setup: nothing,
  addSubscriptions: nothing,
  removeSubscriptions: nothing,
  cleanSubscriptions: nothing,
  delWill: nothing,
  subscriptionsByClient: async (): Promise<never[]> => [],
  outgoingStream: (): never[] => [],
  streamWill: (): never[] => [],
  createRetainedStreamCombi: (): Readable => Readable.from([]),
}

const HOOKS: AedesOptions = {
  preConnect(client: Client, packet: ConnectPacket, done): void {
    const { clientId, clean = true, username, password, will } = packet
    channelOf(client).hello = {
      clientId,
      isClean: clean,
      username,
      password,
      will: will && { topic: will.topic, payload: Buffer.from(will.payload), qos: will.qos ?? 0, retain: will.retain },
    }
    packet.will = undefined
    done(null, true)
  },

  authenticate(client, _username, _password, done): void {
    const channel = channelOf(client)
    const hello = channel.hello as Hello
    channel.hello = undefined
    channel.handler.logIn(hello).then(
      () => done(null, true),
      (error) => {
        const returnCode = (isRefusal(error) && CONNACK_CODES[error.code]) || SERVER_UNAVAILABLE
        done(Object.assign(new Error(messageOf(error)), { returnCode }) as AuthenticateError, false)
      },
    )
  },

  authorizeSubscribe(client, subscription, done): void {
    const { handler } = channelOf(client)
    handler.grant({ filter: subscription.topic, qos: subscription.qos }).then(
      (isGranted) => done(null, isGranted ? subscription : null),
      (error) => handler.fail(error),
    )
  },
}

export async function startAedes(onError: (error: Error) => void): Promise<Aedes> {
  const aedes = new ControlOnlyAedes({
    ...HOOKS,
    persistence: NO_PERSISTENCE,
    maxClientsIdLength: 65_535,
    // The connection keeps this deadline itself, on the server's clock.
    connectTimeout: NEVER_MS,
  })
  const closeForError = (client: Client): void => channelOf(client).handler.close('CLIENT_ERROR')
  aedes.on('keepaliveTimeout', (client) => channelOf(client).handler.close('MQTT_KEEP_ALIVE_TIMEOUT'))
  aedes.on('clientError', closeForError)
  aedes.on('connectionError', closeForError)
  aedes.addListener('error', onError)
  await aedes.listen()
  return aedes
}
