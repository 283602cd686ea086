import type { ClientAdapter } from '../aedes/adapter.js'
import { askAboutConnect, askAboutLogin, authenticateErrorOf } from '../aedes/questions.js'
import type { RefusedLogins } from '../inspection/refused-logins.js'
import type { Transport } from '../inspection/views.js'
import type { DisconnectReason } from '../port.js'
import { type Connect, readConnect, readProtocol } from '../wire/connect-packet.js'
import { Fields } from '../wire/fields.js'
import type { PacketWriter } from '../wire/packet-writer.js'
import { ProtocolError } from '../wire/packets.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'
import type { Closable, ConnectedClient, ConnectedClients } from './connected-clients.js'
import { verdictOfEnding, verdictOfLogin } from './farewells.js'
import { type Credentials, Handshake, recordRefusedLogin } from './handshake.js'
import { reviewInherited, type SubscriberParts } from './subscriber.js'

/** Mosquitto acknowledges a QoS 2 message beyond this many, drops it, and hangs up. */
const BRIDGE_IN_FLIGHT = 20

export interface LoginParts extends SubscriberParts {
  clients: ConnectedClients
  refusedLogins: RefusedLogins
}

/** What a CONNACK has settled. */
export interface Terms {
  keepAliveSeconds: number
  receiveMaximum: number | undefined
}

/** The connection, as far as its login needs it. */
interface Applicant extends Closable {
  readonly adapter: ClientAdapter
  readonly writer: PacketWriter
  readonly transport: Transport
  readonly isClosed: boolean
  begin(client: ConnectedClient, terms: Terms): void
  fail(error: unknown): void
}

/** One connection's way from its CONNECT to its CONNACK. Plugins are asked at the points where Aedes would ask them. */
export class Login {
  /** Set once the client is being entered among the connected ones, which it must then leave. */
  joining: Promise<ConnectedClient> | undefined
  client: ConnectedClient | undefined
  readonly #parts: LoginParts
  readonly #connection: Applicant
  readonly #credentials: Credentials
  #stopWaiting: (() => void) | undefined
  #isRefused = false

  constructor(parts: LoginParts, connection: Applicant, credentials: Credentials) {
    this.#parts = parts
    this.#connection = connection
    this.#credentials = credentials
  }

  async run(packet: Buffer): Promise<void> {
    const { runtime, host } = this.#parts
    const connect = this.#read(packet)
    const { adapter } = this.#connection
    adapter.describe({ connecting: true })
    const checked = host.hooks.assigned.preConnect
      ? await askAboutConnect(host.hooks, adapter.client, connect)
      : connect
    if (this.#connection.isClosed) return
    const handshake = new Handshake(checked, runtime.limits)
    const clean = checked.cleanStart && handshake.expirySeconds === 0
    adapter.describe({ id: handshake.clientId, clean, version: connect.version })

    let client: ConnectedClient
    try {
      client = await this.#admit(handshake)
    } catch (error) {
      this.#refuse(handshake, error)
      return adapter.loggedIn(authenticateErrorOf(error))
    }
    adapter.describe({ id: client.info.clientId })
    const { session, isResumed } = client
    if (isResumed) await reviewInherited(this.#parts, session, adapter.client)

    const subscriptions = [...session.subscriptions.values()].map(({ filter, qos }) => ({ topic: filter, qos }))
    return adapter.loggedIn({ isResumed, subscriptions, begin: () => this.#accept(client, connect, handshake) })
  }

  /** The connection is closed for a fault of the client's. */
  noteFault(error: ProtocolError): void {
    if (!this.#isRefused) this.#noteRefusal(error)
  }

  /** The connection closes. Before the CONNACK, only a CONNACK may say why [MQTT-3.14.0-1]. */
  abort(reason: DisconnectReason, verdict: Verdict | undefined): void {
    const { writer } = this.#connection
    this.#stopWaiting?.()
    if (this.#isRefused) return
    const isOwnEnd = verdict ? verdict.code === Reason.administrativeAction : verdictOfEnding(reason) !== undefined
    if (isOwnEnd && writer.version === 5) writer.connack(verdictOfLogin(undefined))
    // MQTT 3.1.1 has no code for a plugin's refusal before the login, and Aedes sends none.
    else if (verdict && (writer.version === 5 || verdict.code !== Reason.notAuthorized)) writer.connack(verdict)
  }

  #read(packet: Buffer): Connect {
    const { writer } = this.#connection
    const fields = new Fields(packet)
    const protocol = readProtocol(fields)
    writer.version = protocol.version
    const connect = readConnect(fields, protocol)
    writer.obey(connect.properties, this.#parts.runtime.limits.maxTopicAliases)
    return connect
  }

  /** Checks the credential, takes the client id over, and opens the session. */
  async #admit(handshake: Handshake): Promise<ConnectedClient> {
    const { gate, clients, host } = this.#parts
    const { hooks } = host
    const connection = this.#connection
    const ask =
      hooks.assigned.authenticate && askAboutLogin.bind(null, hooks, connection.adapter.client, handshake.connect)
    // The gate may hold a login back for seconds, which a shutdown need not wait for.
    const request = await this.#unlessClosed(handshake.admit(gate, this.#credentials, ask))
    if (!request || connection.isClosed) throw new Error('The connection closed before its credential had been checked')
    this.joining = clients.join(connection, request)
    this.client = await this.joining
    const announced = clients.announceResumed(this.client)
    if (announced && !connection.isClosed) await this.#unlessClosed(announced)
    return this.client
  }

  #unlessClosed<Result>(work: Promise<Result>): Promise<Result | undefined> {
    return new Promise((resolve, reject) => {
      this.#stopWaiting = () => resolve(undefined)
      work.then(resolve, reject)
    })
  }

  /** `connect` is what the client sent, whatever a plugin has made of it. */
  #accept(client: ConnectedClient, connect: Connect, handshake: Handshake): void {
    const connection = this.#connection
    try {
      const properties = handshake.connackProperties(connect, this.#parts.runtime.limits)
      if (!connection.writer.connack({ code: Reason.success }, client.isResumed, properties))
        throw new ProtocolError('its Maximum Packet Size is too small for a CONNACK', Reason.packetTooLarge)
      const { receiveMaximum = connect.isBridge ? BRIDGE_IN_FLIGHT : undefined } = connect.properties
      connection.begin(client, { keepAliveSeconds: handshake.keepAlive, receiveMaximum })
    } catch (error) {
      connection.fail(error)
    }
  }

  #refuse(handshake: Handshake, error: unknown): void {
    recordRefusedLogin(this.#parts.runtime, this.#credentials.address, handshake.clientId, error)
    this.#isRefused = true
    if (this.#connection.isClosed) return
    this.#noteRefusal(error, handshake.connect)
    this.#connection.writer.connack(verdictOfLogin(error))
  }

  #noteRefusal(error: unknown, connect?: Connect): void {
    const origin = { address: this.#credentials.address, transport: this.#connection.transport }
    this.#parts.refusedLogins.noteLogin(origin, error, connect)
  }
}
