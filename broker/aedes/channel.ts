import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { TLSSocket } from 'node:tls'
import type { Subscription as AedesSubscription, AuthenticateError, Client, ConnectPacket } from 'aedes'
import { messageOf } from '../../common/errors.js'
import { CLOSED_ON_PURPOSE, verdictOfLogin } from '../connections/farewells.js'
import type { AskPlugin, Handshake } from '../connections/handshake.js'
import type { DisconnectReason } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { Subscription, SubscriptionRequest } from '../wire/client-packets.js'
import type { Connect } from '../wire/connect-packet.js'
import { returnCodeOf, type Verdict } from '../wire/reason-codes.js'
import { type ClientActions, overrideMethods } from './client-methods.js'
import { HookRefusal, type Hooks } from './hooks.js'
import { type AskAboutFilter, askAboutConnect, askAboutFilter, askAboutLogin } from './questions.js'

/** Aedes reads no MQTT 5, so it is fed this CONNECT whatever came, and given the real fields as it handles it. */
const BLANK_CONNECT = Buffer.from([0x10, 12, 0, 4, ...Buffer.from('MQTT'), 4, 2, 0, 0, 0, 0])

export interface ChannelOwner {
  logIn(handshake: Handshake, ask: AskPlugin | undefined): Promise<{ session: Session; isResumed: boolean }>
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

type Decide = (ask: AskAboutFilter | undefined) => Promise<Subscription | undefined>

interface Subscribing {
  decide(request: SubscriptionRequest, ask: AskAboutFilter | undefined): Promise<Subscription | undefined>
  store(): Promise<void>
  /** Called just before the event `subscribe`, whose listeners may publish to the new subscriptions. */
  finish(): void
}

interface LoginSteps {
  termsOf(connect: Connect): Handshake
  /** Sends the CONNACK. */
  begin(handshake: Handshake): ClientActions
}

/** The login under way. */
interface Opening extends LoginSteps {
  connect: Connect
  step: 'preConnect' | 'authenticate' | 'session'
  handshake?: Handshake
}

/**
 * One connection as Aedes sees it. Aedes takes this stream for the client's socket, and conducts the login and each
 * subscription; the connection itself reads and writes the packets, in its client's protocol version.
 */
export class Channel extends Duplex {
  readonly client: Client
  readonly remoteAddress: string
  isResumed = false
  readonly #host: ChannelHost
  readonly #owner: ChannelOwner
  readonly #socket: Socket
  #opening: Opening | undefined
  /** From the CONNACK on. */
  #active: ClientActions | undefined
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

  /** Resolves once Aedes has the client ready, or has closed it. */
  connect(connect: Connect, steps: LoginSteps): Promise<void> {
    this.#opening = { connect, step: 'preConnect', ...steps }
    return new Promise((resolve) => {
      this.#onClose = resolve
      this.client.once('connected', resolve)
      this.push(BLANK_CONNECT)
    })
  }

  /** For Aedes's persistence. It asks for the backlog just before `clientReady`, from which on messages must arrive. */
  activate(): void {
    const opening = this.#opening
    if (!opening?.handshake || !this.#session || this.destroyed) return
    this.#opening = undefined
    try {
      this.#active = opening.begin(opening.handshake)
    } catch (error) {
      this.#owner.fail(error)
    }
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
      if (!this.#active || this.destroyed) throw new Error('connection closed')
      return task(this.#active)
    }
    const run = (): void => void attempt().then(() => finish(), finish)
    if (this.#active || this.destroyed) run()
    else this.#waiting = [...(this.#waiting ?? []), run]
  }

  subscribe(requests: SubscriptionRequest[], subscribing: Subscribing): Promise<void> {
    const asked = requests.map((request) => this.#expect(request, (ask) => subscribing.decide(request, ask)))
    this.#subscribing = subscribing
    return new Promise((resolve, reject) => {
      this.#onClose = resolve
      Object.getPrototypeOf(this.client).subscribe.call(this.client, asked, (error?: Error) => {
        this.#undecided = this.#subscribing = this.#onClose = undefined
        if (error) return reject(error)
        subscribing.finish()
        resolve()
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
    askAboutConnect(this.#host.hooks, this.client, opening.connect)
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
    const { hooks } = this.#host
    const ask = hooks.assigned.authenticate && askAboutLogin.bind(null, hooks, this.client, opening.handshake.connect)
    const refuse = (error: unknown): void => {
      const shown = error instanceof HookRefusal ? error.cause : new Error(messageOf(error))
      const returnCode = returnCodeOf(verdictOfLogin(error).code)
      done(Object.assign(new Error(shown.message), shown, { returnCode }) as AuthenticateError, false)
    }
    const accept = ({ session, isResumed }: Awaited<ReturnType<ChannelOwner['logIn']>>): void => {
      this.#session = session
      this.isResumed = isResumed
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
    const { hooks } = this.#host
    decide(hooks.assigned.authorizeSubscribe && askAboutFilter.bind(null, hooks, this.client))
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
}
