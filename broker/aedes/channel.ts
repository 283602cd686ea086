import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { TLSSocket } from 'node:tls'
import type { Subscription as AedesSubscription, AuthenticateError, Client, ConnectPacket } from 'aedes'
import { messageOf } from '../../common/errors.js'
import { filterFault } from '../../common/topics.js'
import { CLOSED_ON_PURPOSE, verdictOfLogin } from '../connections/farewells.js'
import type { AskPlugin, Handshake } from '../connections/handshake.js'
import { lower } from '../delivery/envelope.js'
import type { DisconnectReason, Principal } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { Subscription, SubscriptionRequest } from '../wire/client-packets.js'
import type { Connect } from '../wire/connect-packet.js'
import { Reason, reasonCodeOf, returnCodeOf, type Verdict } from '../wire/reason-codes.js'
import { type ClientActions, overrideMethods } from './client-methods.js'
import { HookRefusal, type Hooks } from './hooks.js'
import { afterPreConnect, connectPacketOf } from './packets.js'

/** Aedes reads no MQTT 5, so it is fed this CONNECT whatever came, and given the real fields as it handles it. */
const BLANK_CONNECT = Buffer.from([0x10, 12, 0, 4, ...Buffer.from('MQTT'), 4, 2, 0, 0, 0, 0])

/** What Signalbox adds to Aedes's client. */
export interface SignalboxClient extends Client {
  /** The device or user, if the login is one that Signalbox knows. */
  principal?: Principal | undefined
  /** `authenticate` sets this to let in a name that Signalbox does not know. */
  role?: unknown
}

export interface ChannelOwner {
  logIn(handshake: Handshake, ask: AskPlugin | undefined): Promise<Session>
  close(reason: DisconnectReason, verdict?: Verdict): void
  fail(error: unknown): void
}

export interface ChannelHost {
  hooks: Hooks
  clientFor(channel: Channel, request: IncomingMessage | undefined): Client
  /** The channel for which Aedes has last been told to go on, since it does not always say for whom it asks. */
  current: Channel | undefined
  dropSubscription(session: Session, filter: string): void
}

/** Asks a plugin's `authorizeSubscribe`, which may change the filter or lower the QoS. */
export type AskAboutFilter = (asked: Subscription) => Promise<Pick<Subscription, 'filter' | 'qos'> | undefined>
type Decide = (ask: AskAboutFilter | undefined) => Promise<Subscription | undefined>

interface Subscribing {
  decide(request: SubscriptionRequest, ask: AskAboutFilter | undefined): Promise<Subscription | undefined>
  store(): Promise<void>
}

/** The login under way. */
interface Opening {
  connect: Connect
  step: 'preConnect' | 'authenticate' | 'session'
  handshake?: Handshake
  termsOf(connect: Connect): Handshake
}

/**
 * One connection as Aedes sees it. Aedes takes this stream for the client's socket, and conducts the login and each
 * subscription; the connection itself reads and writes the packets, in its client's protocol version.
 */
export class Channel extends Duplex {
  readonly client: SignalboxClient
  readonly remoteAddress: string
  /** From the CONNACK on. */
  active: ClientActions | undefined
  readonly #host: ChannelHost
  readonly #owner: ChannelOwner
  readonly #socket: Socket
  #opening: Opening | undefined
  #session: Session | undefined
  /** The subscriptions that Aedes is about to ask about, and how each is decided. */
  #undecided: Map<object, Decide> | undefined
  #subscribing: Subscribing | undefined
  /** Ends whatever waits for Aedes, which calls nothing back for a closed client. */
  #onClose: (() => void) | undefined
  #waiting: (() => void)[] | undefined

  constructor(
    host: ChannelHost,
    owner: ChannelOwner,
    origin: { address: string; socket: Socket },
    request?: IncomingMessage,
  ) {
    super()
    this.#host = host
    this.#owner = owner
    this.#socket = origin.socket
    this.remoteAddress = origin.address
    this.client = host.clientFor(this, request)
    overrideMethods(this.client)
    host.hooks.shieldEvents(this.client)
  }

  get remotePort(): number | undefined {
    return this.#socket.remotePort
  }

  get encrypted(): boolean {
    return this.#socket instanceof TLSSocket
  }

  getPeerCertificate(detailed?: boolean): object | undefined {
    return this.#socket instanceof TLSSocket ? this.#socket.getPeerCertificate(detailed) : undefined
  }

  /** Resolves with the terms once Aedes has the client ready, or with nothing if it is closed first. */
  connect(connect: Connect, termsOf: Opening['termsOf']): Promise<Handshake | undefined> {
    const opening: Opening = { connect, step: 'preConnect', termsOf }
    this.#opening = opening
    return new Promise((resolve) => {
      this.#onClose = () => resolve(undefined)
      this.client.once('connected', () => {
        this.#opening = this.#onClose = undefined
        resolve(opening.handshake)
      })
      this.push(BLANK_CONNECT)
    })
  }

  activate(active: ClientActions): void {
    this.active = active
    for (const run of this.#waiting?.splice(0) ?? []) run()
  }

  /** A plugin may use a client before its CONNACK has been sent, as in the events `client` and `clientReady`. */
  whenActive(task: (active: ClientActions) => Promise<unknown>, done: ((error?: Error) => void) | undefined): void {
    const { hooks } = this.#host
    const finish = (error?: Error): void => {
      if (done) hooks.shield('callback', () => done(error))
      else if (error && !this.destroyed) hooks.reportFault('call of a client', error)
    }
    const attempt = async (): Promise<unknown> => {
      if (!this.active || this.destroyed) throw new Error('connection closed')
      return task(this.active)
    }
    const run = (): void => void attempt().then(() => finish(), finish)
    if (this.active || this.destroyed) run()
    else this.#waiting = [...(this.#waiting ?? []), run]
  }

  subscribe(requests: SubscriptionRequest[], subscribing: Subscribing): Promise<void> {
    const asked = requests.map((request) => this.#expect(request, (ask) => subscribing.decide(request, ask)))
    this.#subscribing = subscribing
    return new Promise((resolve, reject) => {
      this.#onClose = resolve
      Object.getPrototypeOf(this.client).subscribe.call(this.client, asked, (error?: Error) => {
        this.#undecided = this.#subscribing = this.#onClose = undefined
        if (error) reject(error)
        else resolve()
      })
    })
  }

  unsubscribed(filters: string[]): void {
    Object.getPrototypeOf(this.client).unsubscribe.call(this.client, filters, () => {})
  }

  report(event: 'ping' | 'keepaliveTimeout'): void {
    if (event === 'ping') this.#host.hooks.aedes.emit(event, { cmd: 'pingreq' }, this.client)
    else this.#host.hooks.aedes.emit(event, this.client)
  }

  close(error: unknown): void {
    if (this.destroyed) return
    if (error) this.client.emit('error', error instanceof HookRefusal ? error.cause : error)
    else this.client.close()
  }

  /** This and the next two are the steps that Aedes's hooks take first. They return whether the call was Aedes's. */
  preConnect(blank: ConnectPacket, done: (error: Error | null, success: boolean) => void): boolean {
    const opening = this.#opening
    if (opening?.step !== 'preConnect') return false
    opening.step = 'authenticate'
    this.#checkConnect(opening.connect)
      .then((connect) => {
        if (this.destroyed) return
        const handshake = opening.termsOf(connect)
        opening.handshake = handshake
        Object.assign(blank, {
          clientId: handshake.clientId,
          clean: connect.cleanStart && handshake.expirySeconds === 0,
        })
        done(null, true)
      })
      .catch((error) => this.#owner.fail(error))
    return true
  }

  authenticate(done: (error: AuthenticateError | null, success: boolean) => void): boolean {
    const opening = this.#opening
    if (opening?.step !== 'authenticate' || !opening.handshake) return false
    opening.step = 'session'
    Object.assign(this.client, { version: opening.connect.version })
    const ask = this.#host.hooks.assigned.authenticate && this.#askAboutLogin.bind(this, opening.handshake.connect)
    const refuse = (error: unknown): void => {
      const shown = error instanceof HookRefusal ? error.cause : new Error(messageOf(error))
      const returnCode = returnCodeOf(verdictOfLogin(error).code)
      done(Object.assign(new Error(shown.message), shown, { returnCode }) as AuthenticateError, false)
    }
    const accept = (session: Session): void => {
      this.#session = session
      this.client.id = session.record.clientId
      this.#goOn(() => done(null, true))
    }
    this.#owner
      .logIn(opening.handshake, ask)
      .then(accept, refuse)
      .catch((error) => this.#owner.fail(error))
    return true
  }

  authorizeSubscribe(
    asked: AedesSubscription,
    done: (error: Error | null, granted?: AedesSubscription | null) => void,
  ): boolean {
    const decide = this.#undecided?.get(asked)
    if (!decide) return false
    this.#undecided?.delete(asked)
    decide(this.#host.hooks.assigned.authorizeSubscribe && ((subscription) => this.#askAboutFilter(subscription)))
      .then((granted) => {
        this.#goOn(() => done(null, granted ? Object.assign(asked, { topic: granted.filter, qos: granted.qos }) : null))
      })
      .catch((error) => this.#owner.fail(error))
    return true
  }

  /** For Aedes's persistence. It asks `authorizeSubscribe` about each again, which can only take it away. */
  storedSubscriptions(): AedesSubscription[] {
    const session = this.#session
    return Array.from(session?.subscriptions.values() ?? [], (held) =>
      this.#expect(held, async (ask) => {
        if (!ask || (await ask(held))) return held
        return void this.#host.dropSubscription(session as Session, held.filter)
      }),
    )
  }

  /** For Aedes's persistence. */
  storeSubscriptions(next: () => void): void {
    this.#subscribing
      ?.store()
      .then(() => this.#goOn(next))
      .catch((error) => this.#owner.fail(error))
  }

  isSubscriptionOf(filter: string, deliver: unknown): boolean {
    const { subscriptions } = this.client as Client & { subscriptions?: Record<string, { func: unknown } | undefined> }
    return subscriptions?.[filter]?.func === deliver
  }

  // Aedes's own CONNACK goes nowhere.
  override write(): boolean {
    return true
  }

  override _read(): void {}

  override _final(done: () => void): void {
    done()
    this.destroy()
  }

  override _destroy(_error: Error | null, done: () => void): void {
    // Unless the connection has closed already, a plugin has closed the client, or Aedes has after a refused login.
    this.#owner.close(this.#session ? 'SERVER_INITIATED_DISCONNECT' : 'AUTH_ERROR', CLOSED_ON_PURPOSE)
    this.#onClose?.()
    for (const run of this.#waiting?.splice(0) ?? []) run()
    done()
  }

  #goOn(step: () => void): void {
    if (this.destroyed) return
    this.#host.current = this
    step()
  }

  #expect(subscription: Subscription, decide: Decide): AedesSubscription {
    const asked = { topic: subscription.filter, qos: subscription.qos }
    this.#undecided = (this.#undecided ?? new Map()).set(asked, decide)
    return asked
  }

  async #checkConnect(connect: Connect): Promise<Connect> {
    const { hooks } = this.#host
    const { preConnect } = hooks.assigned
    if (!preConnect) return connect
    const packet = connectPacketOf(connect)
    const { error, value } = await hooks.call<boolean>('preConnect', (done) => preConnect(this.client, packet, done))
    if (value !== true) throw new HookRefusal('preConnect', error ?? new Error('connection refused'))
    return afterPreConnect(connect, packet)
  }

  async #askAboutLogin({ username, password }: Connect, principal: Principal | undefined): ReturnType<AskPlugin> {
    const { hooks } = this.#host
    const { client } = this
    client.principal = principal && { ...principal }
    const { error, value } = await hooks.call<boolean | null>('authenticate', (done) =>
      hooks.assigned.authenticate?.(client, username, password, done),
    )
    if (value && typeof client.id === 'string' && client.id !== '') return { role: client.role, clientId: client.id }
    const returnCode = (error as AuthenticateError | undefined)?.returnCode as number
    const code = (returnCode >= 2 && reasonCodeOf(returnCode)) || Reason.notAuthorized
    throw new HookRefusal('authenticate', error ?? new Error('not authorized'), code)
  }

  async #askAboutFilter({ filter, qos, noLocal, retainAsPublished }: Subscription): ReturnType<AskAboutFilter> {
    const { hooks } = this.#host
    const asked = { topic: filter, qos, ...(this.client.version === 5 && { nl: !!noLocal, rap: !!retainAsPublished }) }
    const { error, value } = await hooks.call<AedesSubscription | null>('authorizeSubscribe', (done) =>
      hooks.assigned.authorizeSubscribe?.(this.client, asked, done),
    )
    if (error) throw new HookRefusal('authorizeSubscribe', error)
    if (typeof value?.topic !== 'string' || filterFault(value.topic) || ![0, 1, 2].includes(value.qos)) return undefined
    return { filter: value.topic, qos: lower(value.qos, qos) }
  }
}
