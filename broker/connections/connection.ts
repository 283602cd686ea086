import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { type Cancel, MINUTE, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Pacer } from '../../common/pacer.js'
import type { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import { Adapter, type ClientAdapter } from '../aedes/adapter.js'
import { HookRefusal } from '../aedes/hooks.js'
import { UnseenClient } from '../aedes/unseen-client.js'
import type { Transport } from '../inspection/views.js'
import type { DisconnectReason } from '../port.js'
import { FrameReader } from '../wire/frame-reader.js'
import type { PendingWriters } from '../wire/frame-writer.js'
import { PacketWriter } from '../wire/packet-writer.js'
import { CONNECT, headerOf, ProtocolError } from '../wire/packets.js'
import { readChunks } from '../wire/read-chunks.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'
import { type Traffic, trafficOf } from '../wire/traffic.js'
import { ActiveSession, type ActiveSessionParts } from './active-session.js'
import type { Closable, ConnectedClient } from './connected-clients.js'
import { CLOSED_ON_PURPOSE, verdictOfEnding, verdictOfFault } from './farewells.js'
import type { Credentials } from './handshake.js'
import { Login, type LoginParts, type Terms } from './login.js'

/** After reading this much at once, a client waits for the next turn of the event loop. */
const FAIR_SHARE_BYTES = 32 * 1024
/** Control packets are answered in microtasks, so a run of them would never let the event loop turn. */
const FAIR_SHARE_PACKETS = 64
/** How long a closing socket may take to pass on its last packets. */
const LINGER_MS = 900
const CONFINED_MINUTES = 10
/** TCP's own keep-alive finds the dead clients whose MQTT keep-alive is off, or longer than this. */
const TCP_KEEP_ALIVE_SECONDS = 120
const TLS_HANDSHAKE = 0x16

export interface Origin extends Credentials {
  /** The TCP or TLS socket, which for a WebSocket lies under the stream of packets. */
  socket: Socket
  onLogin?: () => void
  onGone?: () => void
}

export interface ConnectionParts extends ActiveSessionParts, LoginParts {
  loggedIn: Signal<[Socket]>
  /** Fires once a connection has closed and left the connected clients. */
  gone: Signal<[Connection]>
  /** When a whole fleet answers or hangs up at once, the event loop still turns, and what is being sent goes on. */
  reading: Pacer
  writing: PendingWriters
}

/** One socket, from its first byte to its close: reads each packet in turn, and hands it to whom it concerns. */
export class Connection implements Closable {
  readonly writer: PacketWriter
  active: ActiveSession | undefined
  leaving: Promise<void> | undefined
  keepAliveSeconds = 0
  isClosed = false
  readonly #parts: ConnectionParts
  readonly #socket: Duplex
  readonly #origin: Origin
  readonly #reader = new FrameReader()
  /** Until the CONNACK. */
  #login: Login | undefined
  #cancelDeadline: Cancel | undefined
  #adapter: ClientAdapter | undefined
  #keepAlive: NodeJS.Timeout | undefined
  #controlPackets = 0
  /** In real time, as it bounds a wait for the network. */
  #heardAt = 0
  #isBusy = false
  #isResting = false
  #isPaused = false
  #hasEnded = false

  constructor(parts: ConnectionParts, socket: Duplex, origin: Origin) {
    const { clock, limits } = parts.runtime
    this.#parts = parts
    this.#socket = socket
    this.#origin = origin
    this.writer = new PacketWriter(socket, parts.writing)
    this.#login = new Login(parts, this, origin)
    this.#cancelDeadline = clock.after(limits.loginTimeoutSeconds * SECOND, () => {
      const message = 'it did not log in within SIGNALBOX_LOGIN_TIMEOUT_SECONDS'
      this.fail(new ProtocolError(message, Reason.unspecifiedError, 'login_timeout'))
    })
    const onEnd = (): void => {
      if (this.#hasEnded) return
      this.#hasEnded = true
      if (!this.isClosed) this.#parts.reading.run(() => this.proceed())
    }
    readChunks(socket, (chunk) => this.#receive(chunk))
    socket.on('end', onEnd).on('close', onEnd).on('error', onEnd)
  }

  /** Made at the first use, so that a socket which never sends a CONNECT costs little. */
  get adapter(): ClientAdapter {
    if (this.#adapter) return this.#adapter
    const { host } = this.#parts
    this.#adapter = host.isSeen ? new Adapter(host, this.#origin, this) : new UnseenClient(host, this)
    if (this.isClosed) this.#adapter.close(undefined)
    return this.#adapter
  }

  get remotePort(): number | undefined {
    return this.#origin.socket.remotePort
  }

  get traffic(): Traffic {
    return trafficOf(this.#reader, this.writer)
  }

  get transport(): Transport {
    if (this.#origin.admission) return 'bridge'
    return `${this.#origin.request ? 'ws' : 'mqtt'}${'encrypted' in this.#origin.socket ? 's' : ''}`
  }

  get #client(): ConnectedClient | undefined {
    return this.active?.client ?? this.#login?.client
  }

  /** The CONNACK has been written. */
  begin(client: ConnectedClient, { keepAliveSeconds, receiveMaximum }: Terms): void {
    const { socket, admission, onLogin } = this.#origin
    this.#cancelDeadline?.()
    this.#cancelDeadline = undefined
    if (client.admission.isConfined) this.#limitStay()
    this.keepAliveSeconds = keepAliveSeconds
    if (keepAliveSeconds > 0) this.#checkKeepAlive()
    // A plugin's listener may hand over any stream.
    if (keepAliveSeconds === 0 || keepAliveSeconds > TCP_KEEP_ALIVE_SECONDS)
      socket.setKeepAlive?.(true, TCP_KEEP_ALIVE_SECONDS * SECOND)
    onLogin?.()
    if (!admission) this.#parts.loggedIn.emit(socket)
    this.active = new ActiveSession(this.#parts, client, this, receiveMaximum)
    this.#login = undefined
    this.active.start()
    this.adapter.open(this.active)
  }

  fail(error: unknown): void {
    if (this.isClosed) return
    const { drops, log } = this.#parts.runtime
    const fields = { address: this.#origin.address, clientId: this.#client && shorten(this.#client.info.clientId) }
    if (error instanceof ProtocolError) {
      drops.record(error.reason, fields, `Closed an MQTT connection: ${error.message}`)
      this.#login?.noteFault(error)
      this.close(error.reason === 'slow_reader' ? 'THROTTLED' : 'CLIENT_ERROR', verdictOfFault(error), error)
      return
    }
    // An error code would tell the client to give its message up. Closing makes it send it again.
    if (isRefusal(error)) drops.record(error.code, fields, `Closed an MQTT connection unacknowledged. ${error.message}`)
    else log.error({ ...fields, err: error }, 'Closed an MQTT connection after an internal error')
    this.close('SERVER_ERROR', undefined, error)
  }

  /** A plugin has closed Aedes's client, or Aedes has after a refused login. */
  closedByAedes(): void {
    this.close(this.#client ? 'SERVER_INITIATED_DISCONNECT' : 'AUTH_ERROR', CLOSED_ON_PURPOSE)
  }

  /** `error` is for Aedes's `clientError` event. */
  close(reason: DisconnectReason, verdict?: Verdict, error?: unknown): void {
    if (this.isClosed) return
    const hasSaidGoodbye = this.active?.hasSaidGoodbye
    this.isClosed = true
    this.leaving = this.#leave(hasSaidGoodbye ? 'CLIENT_INITIATED_DISCONNECT' : reason)
    this.#cancelDeadline?.()
    clearTimeout(this.#keepAlive)
    const farewell = verdict ?? verdictOfEnding(reason)
    if (this.#login) this.#login.abort(reason, verdict)
    else if (farewell && !hasSaidGoodbye) this.writer.disconnect(farewell)
    this.active?.stop()
    this.writer.flush()
    if (reason === 'THROTTLED' || this.#socket.destroyed) {
      this.#socket.destroy()
    } else {
      // Destroying it with input unread would reset it, and the client could miss the reason.
      const cancel = this.#parts.runtime.clock.after(LINGER_MS, () => this.#socket.destroy())
      this.#socket.once('close', cancel).resume().end()
    }
    this.#adapter?.close(error instanceof HookRefusal ? error.cause : error)
  }

  /** Handles the packets that have arrived, for as long as nothing has to be waited for. */
  proceed(): void {
    const { limits } = this.#parts.runtime
    if (this.isClosed) return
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
        const work = active ? active.handle(this.#reader) : this.#login?.run(this.#reader.body)
        if (work) void this.#waitFor(work)
        if (this.isClosed) return
      }
      if (this.writer.holdsBytes) this.active?.outbox.checkUnsent()
    } catch (error) {
      this.fail(error)
    }
    // What a client sent before it hung up still counts.
    if (this.#hasEnded) this.close('CONNECTION_LOST')
    else if (!this.#isResting) this.#setPaused(false)
  }

  #receive(chunk: Buffer): void {
    if (this.isClosed || chunk.length === 0) return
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

  async #waitFor(work: Promise<void>): Promise<void> {
    this.#isBusy = true
    try {
      await work
    } catch (error) {
      return this.fail(error)
    }
    if (++this.#controlPackets % FAIR_SHARE_PACKETS === 0) await new Promise(setImmediate)
    this.#isBusy = false
    this.proceed()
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

  async #leave(reason: DisconnectReason): Promise<void> {
    const client = await (this.active?.client ?? this.#login?.joining?.catch(() => undefined))
    await this.active?.inbox.idle()
    if (client) await this.#parts.clients.leave(client, reason, this.adapter.client)
    this.#parts.gone.emit(this)
    this.#origin.onGone?.()
  }
}
