import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Aedes } from 'aedes'
import { type Cancel, SECOND } from '../../common/clock.js'
import { isRefusal, messageOf } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import { ControlChannel, type ControlHandler, type Hello } from '../aedes-control.js'
import type { DisconnectReason, LoginAttempt } from '../port.js'
import { checkConnect, readFilters, type Subscription } from '../wire/control-checks.js'
import { FrameReader } from '../wire/frame-reader.js'
import { FrameWriter } from '../wire/frame-writer.js'
import * as Packet from '../wire/packets.js'
import { ProtocolError } from '../wire/packets.js'
import { ActiveSession, type ActiveSessionParts } from './active-session.js'
import type { Closable, ConnectedClient, ConnectedClients } from './connected-clients.js'

/** After reading this much at once, a client waits for the next turn of the event loop. */
const FAIR_SHARE_BYTES = 32 * 1024
/** Control packets are answered in microtasks, so a run of them would never let the event loop turn. */
const FAIR_SHARE_PACKETS = 64
/** How long a closing socket may take to pass on its last packets. */
const LINGER_MS = 900
const TLS_HANDSHAKE = 0x16

export interface Origin extends Pick<LoginAttempt, 'address' | 'urlToken' | 'certificate'> {
  /** The TCP or TLS socket, which for a WebSocket lies under the stream of packets. */
  socket: Socket
  onLogin?: () => void
}

export interface ConnectionParts extends ActiveSessionParts {
  aedes: Aedes
  clients: ConnectedClients
  loggedIn: Signal<[Socket]>
}

/** One socket, from its first byte to its close: reads each packet in turn, and hands it to whom it concerns. */
export class Connection implements ControlHandler, Closable {
  readonly closed: Promise<DisconnectReason>
  readonly gone: Promise<void>
  active: ActiveSession | undefined
  readonly #parts: ConnectionParts
  readonly #socket: Duplex
  readonly #origin: Origin
  readonly #reader = new FrameReader()
  readonly #writer: FrameWriter
  readonly #cancelLoginDeadline: Cancel
  #control: ControlChannel | undefined
  #joining: Promise<ConnectedClient> | undefined
  #client: ConnectedClient | undefined
  #leave = (_reason: DisconnectReason): void => {}
  #allowsDup = false
  #controlPackets = 0
  #isBusy = false
  #isResting = false
  #hasEnded = false
  #hasSaidGoodbye = false
  #isClosed = false

  constructor(parts: ConnectionParts, socket: Duplex, origin: Origin) {
    const { clock, limits } = parts.runtime
    this.#parts = parts
    this.#socket = socket
    this.#origin = origin
    this.#writer = new FrameWriter(socket)
    this.closed = new Promise((resolve) => {
      this.#leave = resolve
    })
    this.gone = this.closed.then((reason) => this.#leaveClients(reason))
    this.#cancelLoginDeadline = clock.after(limits.loginTimeoutSeconds * SECOND, () =>
      this.fail(new ProtocolError('it did not log in within SIGNALBOX_LOGIN_TIMEOUT_SECONDS', 'login_timeout')),
    )
    const onEnd = (): void => {
      this.#hasEnded = true
      this.proceed()
    }
    socket.on('data', (chunk: Buffer) => this.#receive(chunk))
    socket.on('end', onEnd).on('close', onEnd).on('error', onEnd)
  }

  async logIn(hello: Hello): Promise<void> {
    const { clients, runtime } = this.#parts
    const { clientId, username, password } = hello
    if (this.#isClosed) throw new Error('The connection has closed')
    this.#joining = clients.join(this, hello, { ...this.#origin, clientId, username, password })
    try {
      this.#client = await this.#joining
    } catch (error) {
      const fields = { address: this.#origin.address, clientId: shorten(clientId) }
      const isOverLimit = isRefusal(error, 'too_many_connections') || isRefusal(error, 'too_many_sessions')
      runtime.drops.record(
        isOverLimit ? error.code : 'login_refused',
        fields,
        `Refused an MQTT login. ${messageOf(error)}`,
      )
      throw error
    }
  }

  async grant(subscription: Subscription): Promise<boolean> {
    return !this.#isClosed && (this.active?.grant(subscription) ?? false)
  }

  readonly fail = (error: unknown): void => {
    if (this.#isClosed) return
    const { drops, log } = this.#parts.runtime
    const fields = { address: this.#origin.address, clientId: this.#client && shorten(this.#client.info.clientId) }
    if (error instanceof ProtocolError) {
      drops.record(error.reason, fields, `Closed an MQTT connection: ${error.message}`)
      if (error.farewell) this.#writer.raw(error.farewell)
      this.close(error.reason === 'slow_reader' ? 'THROTTLED' : 'CLIENT_ERROR')
      return
    }
    // MQTT 3.1.1 has no way to refuse a message. Closing makes the client send it again.
    if (isRefusal(error)) drops.record(error.code, fields, `Closed an MQTT connection unacknowledged. ${error.message}`)
    else log.error({ ...fields, err: error }, 'Closed an MQTT connection after an internal error')
    this.close('SERVER_ERROR')
  }

  close(reason: DisconnectReason): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#cancelLoginDeadline()
    this.#control?.destroy()
    this.active?.stop()
    this.#writer.flush()
    if (reason === 'THROTTLED' || this.#socket.destroyed) {
      this.#socket.destroy()
    } else {
      // Destroying it with input unread would reset it, and the client could miss the reason.
      const cancel = this.#parts.runtime.clock.after(LINGER_MS, () => this.#socket.destroy())
      this.#socket.once('close', cancel).resume().end()
    }
    // A DISCONNECT cancels the will, whatever ends the connection while its last messages are stored [MQTT-3.14.4-3].
    this.#leave(this.#hasSaidGoodbye ? 'CLIENT_INITIATED_DISCONNECT' : reason)
  }

  /** Handles the packets that have arrived, for as long as nothing has to be waited for. */
  readonly proceed = (): void => {
    const { limits } = this.#parts.runtime
    if (this.#isClosed) return
    try {
      for (;;) {
        const active = this.active
        if (this.#isBusy || active?.inbox.isFull) {
          this.#socket.pause()
          return
        }
        const hasPacket = active
          ? this.#reader.next(limits.maxPacketBytes, 'SIGNALBOX_MAX_PACKET_BYTES')
          : this.#reader.next(limits.maxLoginPacketBytes, 'SIGNALBOX_MAX_LOGIN_PACKET_BYTES')
        if (!hasPacket) break
        if (active) this.#dispatch(active)
        else this.#waitFor(this.#connect())
        if (this.#isClosed) return
      }
      this.active?.outbox.checkUnsent()
    } catch (error) {
      this.fail(error)
    }
    // What a client sent before it hung up still counts.
    if (this.#hasEnded) this.close('CONNECTION_LOST')
    else if (!this.#isResting) this.#socket.resume()
  }

  #receive(chunk: Buffer): void {
    if (this.#isClosed) return
    if (!this.#control && this.#reader.bytes.length === 0 && chunk.length > 0 && chunk[0] !== Packet.CONNECT << 4) {
      // [MQTT-3.1.0-1]
      const hint = chunk[0] === TLS_HANDSHAKE ? 'it speaks TLS to the plain port; use the mqtts port' : undefined
      this.fail(
        new ProtocolError(hint ?? 'its first packet is not CONNECT (for WebSocket, use /mqtt on the HTTP port)'),
      )
      return
    }
    if (chunk.length >= FAIR_SHARE_BYTES) this.#rest()
    this.#control?.heardFromClient()
    this.#reader.push(chunk)
    this.proceed()
  }

  #rest(): void {
    this.#isResting = true
    this.#socket.pause()
    setImmediate(() => {
      this.#isResting = false
      this.proceed()
    })
  }

  #dispatch(active: ActiveSession): void {
    const reader = this.#reader
    const type = reader.header >> 4
    if (type === Packet.PUBLISH) {
      active.inbox.publish(reader)
      return
    }
    // MQTT 3.1 sets DUP on any packet that it sends again.
    if (this.#allowsDup) reader.bytes[reader.start] = reader.header & ~Packet.DUP_FLAG
    if (reader.header !== Packet.headerOf(type)) throw new ProtocolError('its packet has wrong flags') // [MQTT-2.2.2-2]
    const length = reader.end - reader.bodyStart
    if (type >= Packet.PUBACK && type <= Packet.PUBCOMP && length === 2) {
      const packetId = reader.bytes.readUInt16BE(reader.bodyStart)
      if (packetId === 0) throw new ProtocolError('its packet id is 0')
      if (type === Packet.PUBREL) active.inbox.release(packetId)
      else active.outbox.acknowledged(type, packetId)
    } else if (type === Packet.SUBSCRIBE) {
      this.#waitFor(this.#subscribe(active, reader.frame, readFilters(reader.body, true)))
    } else if (type === Packet.UNSUBSCRIBE) {
      this.#waitFor(this.#unsubscribe(active, reader.frame, readFilters(reader.body, false)))
    } else if (type === Packet.PINGREQ && length === 0) {
      this.#waitFor(this.#relay(reader.frame))
    } else if (type === Packet.DISCONNECT && length === 0) {
      this.#hasSaidGoodbye = true
      this.#waitFor(active.inbox.idle().then(() => this.close('CLIENT_INITIATED_DISCONNECT')))
    } else {
      throw new ProtocolError(`it sent a packet of type ${type} that is malformed or out of place`)
    }
  }

  #waitFor(work: Promise<void>): void {
    this.#isBusy = true
    work.then(async () => {
      if (++this.#controlPackets % FAIR_SHARE_PACKETS === 0) await new Promise(setImmediate)
      this.#isBusy = false
      this.proceed()
    }, this.fail)
  }

  async #connect(): Promise<void> {
    const isVersion31 = checkConnect(this.#reader.body) === 3
    this.#allowsDup = isVersion31
    this.#control = new ControlChannel(this.#parts.aedes, this)
    // A copy, since Aedes keeps the CONNECT for as long as the connection.
    const connack = await this.#control.ask(Buffer.from(this.#reader.frame))
    const client = this.#client
    if (this.#isClosed) return
    // Aedes knows of no sessions [MQTT-3.2.2-2]. In MQTT 3.1 this byte is reserved.
    if (connack && client?.isResumed && !isVersion31) connack[2] = 1
    if (connack) this.#writer.raw(connack)
    if (!connack || !client) return this.close('AUTH_ERROR')
    this.#cancelLoginDeadline()
    this.#origin.onLogin?.()
    this.#parts.loggedIn.emit(this.#origin.socket)
    this.active = new ActiveSession(this.#parts, client, {
      writer: this.#writer,
      proceed: this.proceed,
      fail: this.fail,
    })
    this.active.start()
  }

  async #subscribe(active: ActiveSession, frame: Buffer, asked: Subscription[]): Promise<void> {
    await active.inbox.idle()
    const answer = await this.#control?.askSubscribe(frame, asked)
    if (!answer || this.#isClosed) return
    this.#writer.raw(answer.reply)
    active.subscribe(answer.granted)
  }

  async #unsubscribe(active: ActiveSession, frame: Buffer, asked: Subscription[]): Promise<void> {
    await active.inbox.idle()
    await active.unsubscribe(asked)
    await this.#relay(frame)
  }

  async #relay(frame: Buffer): Promise<void> {
    const reply = await this.#control?.ask(frame)
    if (reply) this.#writer.raw(reply)
  }

  async #leaveClients(reason: DisconnectReason): Promise<void> {
    const client = await this.#joining?.catch(() => undefined)
    await this.active?.inbox.idle()
    if (client) this.#parts.clients.leave(client, reason)
  }
}
