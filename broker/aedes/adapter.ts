import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { TLSSocket } from 'node:tls'
import type { AuthenticateError, Client, ConnectPacket, Subscription } from 'aedes'
import { type ClientActions, ClientCalls } from './client-calls.js'
import type { Hooks } from './hooks.js'

/*
 * All that depends on the order of Aedes's private calls is here, and test/broker/aedes-adapter.test.js pins that order.
 * Signalbox decides a login or a subscription first, asking the plugins' hooks as it goes. It then runs Aedes's own
 * handler and gives it the answers, so that `aedes.clients`, the client's fields, the events and `$SYS` are Aedes's work.
 */

/** Aedes reads no MQTT 5, so it is fed this CONNECT whatever came, and given the real fields as it handles it. */
const BLANK_CONNECT = Buffer.from([0x10, 12, 0, 4, ...Buffer.from('MQTT'), 4, 2, 0, 0, 0, 0])

/** Aedes does not always say for which client it asks, but it asks within the call that has let it go on. */
let answering: Adapter | undefined

export interface AcceptedLogin {
  isResumed: boolean
  subscriptions: Subscription[]
  /** Called after the event `connackSent` and before `clientReady`, from which on messages must arrive. */
  begin(): void
}

/** What a connection tells Aedes. */
export interface ClientAdapter {
  readonly client: Client
  describe(fields: { connecting?: boolean; id?: string; clean?: boolean; version?: number }): void
  loggedIn(outcome: AcceptedLogin | AuthenticateError): Promise<void> | undefined
  /** From here on, a plugin's calls of the client are carried out. */
  open(active: ClientActions): void
  /** `grants` says of each subscription whether it was granted. It is called only if someone would hear of them. */
  subscribed(grants: () => Map<Subscription, boolean>): void
  unsubscribed(filters: string[]): void
  pinged(): void
  close(error: unknown): void
}

export interface AdaptedConnection {
  closedByAedes(): void
}

interface Parts {
  hooks: Hooks
  /** Aedes's own `handle`. */
  handle(stream: Duplex, request: IncomingMessage | undefined): Client
}

/** One connection as Aedes sees it: a stream that it takes for the client's socket, and on which nothing travels. */
export class Adapter extends Duplex implements ClientAdapter {
  readonly client: Client
  readonly calls: ClientCalls
  readonly remoteAddress: string
  readonly #hooks: Hooks
  readonly #socket: Socket
  readonly #connection: AdaptedConnection
  /** While Aedes handles the CONNECT. */
  #login: AcceptedLogin | AuthenticateError | undefined
  /** The client's own, from `preConnect` until `authenticate`: in between Aedes gives it that of the blank CONNECT. */
  #version: number | undefined
  /** While Aedes handles subscriptions: whether each is granted. */
  #grants: Map<Subscription, boolean> | undefined
  /** Aedes calls nothing back for a client that is closed. */
  #endWait: (() => void) | undefined

  constructor(
    parts: Parts,
    origin: { address: string; socket: Socket; request?: IncomingMessage | undefined },
    connection: AdaptedConnection,
  ) {
    super()
    this.#hooks = parts.hooks
    this.#socket = origin.socket
    this.#connection = connection
    this.remoteAddress = origin.address
    this.client = parts.handle(this, origin.request)
    this.calls = new ClientCalls(this.client, parts.hooks)
    parts.hooks.shieldEvents(this.client)
  }

  /** A plugin may call a hook itself, with any object. */
  static of(client: Client | null): Adapter | undefined {
    return client?.conn instanceof Adapter ? client.conn : undefined
  }

  /** For Aedes's persistence. */
  static storedSubscriptions(): Subscription[] {
    return answering ? [...(answering.#grants?.keys() ?? [])] : []
  }

  /** For Aedes's emitter: whether it is asked to subscribe for a client, whose session has that subscription already. */
  static isForClient(filter: string, deliver: unknown): boolean {
    const client = answering?.client as { subscriptions?: Record<string, { func: unknown } | undefined> } | undefined
    return client?.subscriptions?.[filter]?.func === deliver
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

  /** Sets the fields that a plugin's hooks expect of a client at this point of its login. */
  describe(fields: { connecting?: boolean; id?: string; clean?: boolean; version?: number }): void {
    Object.assign(this.client, fields)
  }

  /** Resolves once Aedes has the client ready, or has closed it. */
  loggedIn(outcome: AcceptedLogin | AuthenticateError): Promise<void> {
    if (this.destroyed) return Promise.resolve()
    this.#login = outcome
    // It would take the CONNECT for a second one.
    this.describe({ connecting: false })
    return new Promise((resolve) => {
      this.#endWait = resolve
      this.client.once('connected', resolve)
      this.push(BLANK_CONNECT)
    })
  }

  open(active: ClientActions): void {
    this.calls.open(active)
  }

  subscribed(grantsOf: () => Map<Subscription, boolean>): void {
    const grants = grantsOf()
    this.#grants = grants
    this.#letGoOn(() => Object.getPrototypeOf(this.client).subscribe.call(this.client, [...grants.keys()], () => {}))
  }

  unsubscribed(filters: string[]): void {
    Object.getPrototypeOf(this.client).unsubscribe.call(this.client, filters, () => {})
  }

  pinged(): void {
    this.#hooks.aedes.emit('ping', { cmd: 'pingreq' }, this.client)
  }

  close(error: unknown): void {
    if (this.destroyed) return
    if (error) this.client.emit('error', error)
    else this.client.close()
  }

  /** Aedes's calls of a CONNECT come in the order of these methods. Those of hooks return whether the call was its own. */
  preConnect(blank: ConnectPacket, done: (error: null, success: boolean) => void): boolean {
    if (!this.#login) return false
    Object.assign(blank, { clientId: this.client.id, clean: this.client.clean })
    this.#version = this.client.version
    done(null, true)
    return true
  }

  authenticate(done: (error: AuthenticateError | null, success: boolean) => void): boolean {
    const login = this.#login
    if (!login || this.#version === undefined) return false
    this.describe({ version: this.#version })
    this.#version = undefined
    if (login instanceof Error) done(login, false)
    else {
      this.#grants = new Map(login.subscriptions.map((each) => [each, true]))
      this.#letGoOn(() => done(null, true))
    }
    return true
  }

  authorizeSubscribe(asked: Subscription, done: (error: null, granted: Subscription | null) => void): boolean {
    const isGranted = this.#grants?.get(asked)
    if (isGranted === undefined) return false
    this.#grants?.delete(asked)
    done(null, isGranted ? asked : null)
    return true
  }

  /** Aedes would go by whether the session has subscriptions. */
  connackSent(connack: { sessionPresent: boolean }): void {
    connack.sessionPresent = !(this.#login instanceof Error) && this.#login?.isResumed === true
  }

  outgoingStream(): void {
    const login = this.#login
    this.#login = undefined
    if (login && !(login instanceof Error) && !this.destroyed) login.begin()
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
    this.#connection.closedByAedes()
    this.#endWait?.()
    this.calls.close()
    done()
  }

  #letGoOn(step: () => void): void {
    const outer = answering
    answering = this
    try {
      if (!this.destroyed) step()
    } finally {
      answering = outer
      this.#grants = undefined
    }
  }
}
