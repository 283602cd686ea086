import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { type Cancel, MINUTE, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Pacer } from '../../common/pacer.js'
import type { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import { Adapter, type ClientAdapter } from '../aedes/adapter.js'
import { HookRefusal } from '../aedes/hooks.js'
import { askAboutConnect, askAboutLogin, authenticateErrorOf } from '../aedes/questions.js'
import { UnseenClient } from '../aedes/unseen-client.js'
import type { RefusedLogins } from '../inspection/refused-logins.js'
import type { Transport } from '../inspection/views.js'
import type { Admission, DisconnectReason, LoginAttempt } from '../port.js'
import { type Connect, readConnect, readProtocol } from '../wire/connect-packet.js'
import { Fields } from '../wire/fields.js'
import { FrameReader } from '../wire/frame-reader.js'
import type { PendingWriters } from '../wire/frame-writer.js'
import { PacketWriter } from '../wire/packet-writer.js'
import { CONNECT, headerOf, ProtocolError } from '../wire/packets.js'
import { readChunks } from '../wire/read-chunks.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'
import { type Traffic, trafficOf } from '../wire/traffic.js'
import { ActiveSession, type ActiveSessionParts } from './active-session.js'
import type { Closable, ConnectedClient, ConnectedClients, Login } from './connected-clients.js'
import { CLOSED_ON_PURPOSE, verdictOfEnding, verdictOfFault, verdictOfLogin } from './farewells.js'
import { Handshake, recordRefusedLogin } from './handshake.js'
import { reviewInherited } from './subscriber.js'

/** After reading this much at once, a client waits for the next turn of the event loop. */
const FAIR_SHARE_BYTES = 32 * 1024
/** Control packets are answered in microtasks, so a run of them would never let the event loop turn. */
const FAIR_SHARE_PACKETS = 64
/** How long a closing socket may take to pass on its last packets. */
const LINGER_MS = 900
/** Mosquitto acknowledges a QoS 2 message beyond this many, drops it, and hangs up. */
const BRIDGE_IN_FLIGHT = 20
const CONFINED_MINUTES = 10
const TLS_HANDSHAKE = 0x16

export interface Origin extends Pick<LoginAttempt, 'address' | 'urlToken' | 'certificate'> {
  /** The TCP or TLS socket, which for a WebSocket lies under the stream of packets. */
  socket: Socket
  onLogin?: () => void
  /** For a client within the server, which shows no credential. */
  admission?: Admission
}

export interface ConnectionParts extends ActiveSessionParts {
  clients: ConnectedClients
  loggedIn: Signal<[Socket]>
  refusedLogins: RefusedLogins
  /** When a whole fleet answers or hangs up at once, the event loop still turns, and what is being sent goes on. */
  reading: Pacer
  writing: PendingWriters
}

/** One socket, from its first byte to its close: reads each packet in turn, and hands it to whom it concerns. */
export class Connection implements Closable {
  readonly closed: Promise<DisconnectReason>
  readonly gone: Promise<void>
  active: ActiveSession | undefined
  keepAliveSeconds = 0
  readonly #parts: ConnectionParts
  readonly #socket: Duplex & { req?: IncomingMessage | undefined }
  readonly #origin: Origin
  readonly #reader = new FrameReader()
  readonly #writer: PacketWriter
  #cancelDeadline: Cancel | undefined
  #stopWaiting: (() => void) | undefined
  #adapter: ClientAdapter | undefined
  #joining: Promise<ConnectedClient> | undefined
  #client: ConnectedClient | undefined
  #keepAlive: NodeJS.Timeout | undefined
  #leave = (_reason: DisconnectReason): void => {}
  #controlPackets = 0
  /** In real time, as it bounds a wait for the network. */
  #heardAt = 0
  #isRefused = false
  #isBusy = false
  #isResting = false
  #isPaused = false
  #hasEnded = false
  #isClosed = false

  constructor(parts: ConnectionParts, socket: Duplex, origin: Origin) {
    const { clock, limits } = parts.runtime
    this.#parts = parts
    this.#socket = socket
    this.#origin = origin
    this.#writer = new PacketWriter(socket, parts.writing)
    this.closed = new Promise((resolve) => {
      this.#leave = resolve
    })
    this.gone = this.closed.then((reason) => this.#leaveClients(reason))
    this.#cancelDeadline = clock.after(limits.loginTimeoutSeconds * SECOND, () => {
      const message = 'it did not log in within SIGNALBOX_LOGIN_TIMEOUT_SECONDS'
      this.fail(new ProtocolError(message, Reason.unspecifiedError, 'login_timeout'))
    })
    const onEnd = (): void => {
      if (this.#hasEnded) return
      this.#hasEnded = true
      if (!this.#isClosed) this.#parts.reading.run(this.proceed)
    }
    readChunks(socket, (chunk) => this.#receive(chunk))
    socket.on('end', onEnd).on('close', onEnd).on('error', onEnd)
  }

  /** Made at the first use, so that a socket which never sends a CONNECT costs little. */
  get adapter(): ClientAdapter {
    if (this.#adapter) return this.#adapter
    const onClose = (): void =>
      this.close(this.#client ? 'SERVER_INITIATED_DISCONNECT' : 'AUTH_ERROR', CLOSED_ON_PURPOSE)
    const { host } = this.#parts
    this.#adapter = host.isSeen
      ? new Adapter(host, this.#origin, this.#socket.req, onClose)
      : new UnseenClient(host, onClose)
    if (this.#isClosed) this.#adapter.close(undefined)
    return this.#adapter
  }

  get remotePort(): number | undefined {
    return this.#origin.socket.remotePort
  }

  get traffic(): Traffic {
    return trafficOf(this.#reader, this.#writer)
  }

  get transport(): Transport {
    if (this.#origin.admission) return 'bridge'
    return `${this.#socket.req ? 'ws' : 'mqtt'}${'encrypted' in this.#origin.socket ? 's' : ''}`
  }

  readonly fail = (error: unknown): void => {
    if (this.#isClosed) return
    const { drops, log } = this.#parts.runtime
    const fields = { address: this.#origin.address, clientId: this.#client && shorten(this.#client.info.clientId) }
    if (error instanceof ProtocolError) {
      drops.record(error.reason, fields, `Closed an MQTT connection: ${error.message}`)
      if (!this.active && !this.#isRefused) this.#noteRefusal(error)
      this.close(error.reason === 'slow_reader' ? 'THROTTLED' : 'CLIENT_ERROR', verdictOfFault(error), error)
      return
    }
    // An error code would tell the client to give its message up. Closing makes it send it again.
    if (isRefusal(error)) drops.record(error.code, fields, `Closed an MQTT connection unacknowledged. ${error.message}`)
    else log.error({ ...fields, err: error }, 'Closed an MQTT connection after an internal error')
    this.close('SERVER_ERROR', undefined, error)
  }

  /** `error` is for Aedes's `clientError` event. */
  close(reason: DisconnectReason, verdict?: Verdict, error?: unknown): void {
    if (this.#isClosed) return
    const hasSaidGoodbye = this.active?.hasSaidGoodbye
    this.#isClosed = true
    this.#cancelDeadline?.()
    this.#stopWaiting?.()
    clearTimeout(this.#keepAlive)
    const farewell = verdict ?? verdictOfEnding(reason)
    if (!this.active) this.#refuse(reason, verdict)
    else if (farewell && !hasSaidGoodbye) this.#writer.disconnect(farewell)
    this.active?.stop()
    this.#writer.flush()
    if (reason === 'THROTTLED' || this.#socket.destroyed) {
      this.#socket.destroy()
    } else {
      // Destroying it with input unread would reset it, and the client could miss the reason.
      const cancel = this.#parts.runtime.clock.after(LINGER_MS, () => this.#socket.destroy())
      this.#socket.once('close', cancel).resume().end()
    }
    this.#leave(hasSaidGoodbye ? 'CLIENT_INITIATED_DISCONNECT' : reason)
    this.#adapter?.close(error instanceof HookRefusal ? error.cause : error)
  }

  /** Handles the packets that have arrived, for as long as nothing has to be waited for. */
  readonly proceed = (): void => {
    const { limits } = this.#parts.runtime
    if (this.#isClosed) return
    try {
      for (;;) {
        const active = this.active
        if (this.#isBusy || active?.inbox.isFull) {
          // Pausing has its price, and most clients send nothing while they wait.
          if (this.#reader.hasMore) this.#setPaused(true)
          return
        }
        const hasPacket =
          active && !active.isConfined
            ? this.#reader.next(limits.maxPacketBytes, 'SIGNALBOX_MAX_PACKET_BYTES')
            : this.#reader.next(limits.maxLoginPacketBytes, 'SIGNALBOX_MAX_LOGIN_PACKET_BYTES')
        if (!hasPacket) break
        const work = active ? active.handle(this.#reader) : this.#logIn()
        if (work) this.#waitFor(work)
        if (this.#isClosed) return
      }
      this.active?.outbox.checkUnsent()
    } catch (error) {
      this.fail(error)
    }
    // What a client sent before it hung up still counts.
    if (this.#hasEnded) this.close('CONNECTION_LOST')
    else if (!this.#isResting) this.#setPaused(false)
  }

  #receive(chunk: Buffer): void {
    if (this.#isClosed || chunk.length === 0) return
    if (this.#reader.received === 0 && chunk[0] !== headerOf(CONNECT)) {
      // [MQTT-3.1.0-1]
      const hint = chunk[0] === TLS_HANDSHAKE ? 'it speaks TLS to the plain port; use the mqtts port' : undefined
      this.fail(
        new ProtocolError(hint ?? 'its first packet is not CONNECT (for WebSocket, use /mqtt on the HTTP port)'),
      )
      return
    }
    this.#heardAt = Math.ceil(performance.now())
    this.#reader.push(chunk)
    if (this.#isResting) {
      this.#setPaused(true)
    } else if (this.#parts.reading.mayRunNow()) {
      if (chunk.length >= FAIR_SHARE_BYTES) this.#rest(setImmediate)
      this.proceed()
    } else {
      this.#rest((goOn) => this.#parts.reading.run(goOn))
    }
  }

  #setPaused(isPaused: boolean): void {
    if (isPaused) this.#socket.pause()
    else if (this.#isPaused) this.#socket.resume()
    this.#isPaused = isPaused
  }

  #rest(until: (goOn: () => void) => void): void {
    this.#isResting = true
    until(() => {
      this.#isResting = false
      this.proceed()
    })
  }

  #waitFor(work: Promise<void>): void {
    this.#isBusy = true
    work
      .then(async () => {
        if (++this.#controlPackets % FAIR_SHARE_PACKETS === 0) await new Promise(setImmediate)
        this.#isBusy = false
        this.proceed()
      })
      .catch(this.fail)
  }

  /** A login, from its CONNECT to its CONNACK. Plugins are asked at the points where Aedes would ask them. */
  async #logIn(): Promise<void> {
    const { runtime, host } = this.#parts
    const connect = this.#readConnect()
    const { adapter } = this
    adapter.describe({ connecting: true })
    const handshake = new Handshake(await askAboutConnect(host.hooks, adapter.client, connect), runtime.limits)
    if (this.#isClosed) return
    const clean = handshake.connect.cleanStart && handshake.expirySeconds === 0
    adapter.describe({ id: handshake.clientId, clean, version: connect.version })

    let client: ConnectedClient
    try {
      client = await this.#admit(handshake)
    } catch (error) {
      this.#refuseLogin(handshake, error)
      return adapter.loggedIn(authenticateErrorOf(error))
    }
    adapter.describe({ id: client.info.clientId })
    const { session, isResumed } = client
    if (isResumed) await reviewInherited(this.#parts, session, adapter.client)

    const subscriptions = Array.from(session.subscriptions.values(), ({ filter, qos }) => ({ topic: filter, qos }))
    const begin = (): void => {
      try {
        adapter.open(this.#begin(connect, handshake))
      } catch (error) {
        this.fail(error)
      }
    }
    await adapter.loggedIn({ isResumed, subscriptions, begin })
  }

  #readConnect(): Connect {
    const fields = new Fields(this.#reader.body)
    const protocol = readProtocol(fields)
    this.#writer.version = protocol.version
    const connect = readConnect(fields, protocol)
    this.#writer.obey(connect.properties, this.#parts.runtime.limits.maxTopicAliases)
    return connect
  }

  /** Checks the credential, takes the client id over, and opens the session. */
  async #admit(handshake: Handshake): Promise<ConnectedClient> {
    const { gate, clients, host } = this.#parts
    const { hooks } = host
    const ask = hooks.assigned.authenticate && askAboutLogin.bind(null, hooks, this.adapter.client, handshake.connect)
    const origin = { request: this.#socket.req, ...this.#origin }
    // The gate may hold a login back for seconds, which a shutdown need not wait for.
    const login = await new Promise<Login | undefined>((resolve, reject) => {
      this.#stopWaiting = () => resolve(undefined)
      handshake.admit(gate, origin, ask, origin.admission).then(resolve, reject)
    })
    this.#stopWaiting = undefined
    if (!login || this.#isClosed) throw new Error('The connection closed before its credential had been checked')
    this.#joining = clients.join(this, login)
    this.#client = await this.#joining
    return this.#client
  }

  #refuseLogin(handshake: Handshake, error: unknown): void {
    recordRefusedLogin(this.#parts.runtime, this.#origin.address, handshake.clientId, error)
    this.#isRefused = true
    if (this.#isClosed) return
    this.#noteRefusal(error, handshake.connect)
    this.#writer.connack(verdictOfLogin(error))
  }

  /** `connect` is what the client sent, whatever a plugin has made of it. */
  #begin(connect: Connect, handshake: Handshake): ActiveSession {
    const writer = this.#writer
    const client = this.#client as ConnectedClient
    const properties = handshake.connackProperties(connect, this.#parts.runtime.limits)
    if (!writer.connack({ code: Reason.success }, client.isResumed, properties)) {
      throw new ProtocolError('its Maximum Packet Size is too small for a CONNACK', Reason.packetTooLarge)
    }
    this.#cancelDeadline?.()
    this.#cancelDeadline = undefined
    if (client.admission.isConfined) this.#limitStay()
    this.keepAliveSeconds = handshake.keepAlive
    if (handshake.keepAlive > 0) this.#checkKeepAlive()
    this.#origin.onLogin?.()
    if (!this.#origin.admission) this.#parts.loggedIn.emit(this.#origin.socket)
    const { receiveMaximum = connect.isBridge ? BRIDGE_IN_FLIGHT : undefined } = connect.properties
    this.active = new ActiveSession(this.#parts, client, {
      connection: this,
      adapter: this.adapter,
      writer,
      receiveMaximum,
    })
    this.active.start()
    return this.active
  }

  #noteRefusal(error: unknown, connect?: Connect): void {
    this.#parts.refusedLogins.noteLogin({ address: this.#origin.address, transport: this.transport }, error, connect)
  }

  #limitStay(): void {
    const verdict = { code: Reason.maximumConnectTime, text: `This login lasts ${CONFINED_MINUTES} minutes` }
    const end = (): void => this.close('SERVER_INITIATED_DISCONNECT', verdict)
    this.#cancelDeadline = this.#parts.runtime.clock.after(CONFINED_MINUTES * MINUTE, end)
  }

  /** [MQTT-3.1.2-22] */
  #checkKeepAlive(): void {
    const now = Math.ceil(performance.now())
    // It is not the client's fault if the server is not reading.
    if (this.#isBusy || this.active?.inbox.isFull) this.#heardAt = now
    const rest = this.#heardAt + this.keepAliveSeconds * 1500 + 1 - now
    if (rest > 0) {
      this.#keepAlive = setTimeout(() => this.#checkKeepAlive(), rest)
      return
    }
    this.#parts.host.aedes.emit('keepaliveTimeout', this.adapter.client)
    this.close('MQTT_KEEP_ALIVE_TIMEOUT', undefined, new Error('keep alive timeout'))
  }

  /** Before the CONNACK, only a CONNACK may say why [MQTT-3.14.0-1]. */
  #refuse(reason: DisconnectReason, verdict: Verdict | undefined): void {
    if (this.#isRefused) return
    const isOwnEnd = verdict ? verdict.code === Reason.administrativeAction : verdictOfEnding(reason) !== undefined
    if (isOwnEnd && this.#writer.version === 5) this.#writer.connack(verdictOfLogin(undefined))
    // MQTT 3.1.1 has no code for a plugin's refusal before the login, and Aedes sends none.
    else if (verdict && (this.#writer.version === 5 || verdict.code !== Reason.notAuthorized))
      this.#writer.connack(verdict)
  }

  async #leaveClients(reason: DisconnectReason): Promise<void> {
    const client = await this.#joining?.catch(() => undefined)
    await this.active?.inbox.idle()
    if (client) await this.#parts.clients.leave(client, reason, this.adapter.client)
  }
}
