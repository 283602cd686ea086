import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Aedes } from 'aedes'
import { type Cancel, SECOND } from '../common/clock.js'
import { isRefusal, messageOf } from '../common/errors.js'
import type { Signal } from '../common/signal.js'
import { shorten } from '../common/text.js'
import { ControlChannel, type ControlHandler, type Hello } from './aedes-control.js'
import { Conversation, type ConversationParts } from './conversation.js'
import type { DisconnectReason, LoginAttempt } from './port.js'
import type { Closable, Member, Roster } from './roster.js'
import { checkConnect, readFilters, type Subscription } from './wire/control-checks.js'
import { FrameReader } from './wire/frame-reader.js'
import { FrameWriter } from './wire/frame-writer.js'
import * as Packet from './wire/packets.js'
import { ProtocolError } from './wire/packets.js'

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

export interface ConnectionParts extends ConversationParts {
  aedes: Aedes
  roster: Roster
  loggedIn: Signal<[Socket]>
}

/** One socket, from its first byte to its close: reads each packet in turn, and hands it to whom it concerns. */
export class Connection implements ControlHandler, Closable {
  readonly closed: Promise<DisconnectReason>
  readonly gone: Promise<void>
  conversation: Conversation | undefined
  readonly #parts: ConnectionParts
  readonly #socket: Duplex
  readonly #origin: Origin
  readonly #reader = new FrameReader()
  readonly #writer: FrameWriter
  readonly #cancelLoginDeadline: Cancel
  #control: ControlChannel | undefined
  #joining: Promise<Member> | undefined
  #member: Member | undefined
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
    this.gone = this.closed.then((reason) => this.#leaveRoster(reason))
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
    const { roster, runtime } = this.#parts
    const { clientId, username, password } = hello
    if (this.#isClosed) throw new Error('The connection has closed')
    this.#joining = roster.join(this, hello, { ...this.#origin, clientId, username, password })
    try {
      this.#member = await this.#joining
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
    return !this.#isClosed && (this.conversation?.grant(subscription) ?? false)
  }

  readonly fail = (error: unknown): void => {
    if (this.#isClosed) return
    const { drops, log } = this.#parts.runtime
    const fields = { address: this.#origin.address, clientId: this.#member && shorten(this.#member.info.clientId) }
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
    this.conversation?.stop()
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
        const conversation = this.conversation
        if (this.#isBusy || conversation?.inbox.isFull) {
          this.#socket.pause()
          return
        }
        const hasPacket = conversation
          ? this.#reader.next(limits.maxPacketBytes, 'SIGNALBOX_MAX_PACKET_BYTES')
          : this.#reader.next(limits.maxLoginPacketBytes, 'SIGNALBOX_MAX_LOGIN_PACKET_BYTES')
        if (!hasPacket) break
        if (conversation) this.#dispatch(conversation)
        else this.#waitFor(this.#connect())
        if (this.#isClosed) return
      }
      this.conversation?.outbox.checkUnsent()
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

  #dispatch(conversation: Conversation): void {
    const reader = this.#reader
    const type = reader.header >> 4
    if (type === Packet.PUBLISH) {
      conversation.inbox.publish(reader)
      return
    }
    // MQTT 3.1 sets DUP on any packet that it sends again.
    if (this.#allowsDup) reader.bytes[reader.start] = reader.header & ~Packet.DUP_FLAG
    if (reader.header !== Packet.headerOf(type)) throw new ProtocolError('its packet has wrong flags') // [MQTT-2.2.2-2]
    const length = reader.end - reader.bodyStart
    if (type >= Packet.PUBACK && type <= Packet.PUBCOMP && length === 2) {
      const packetId = reader.bytes.readUInt16BE(reader.bodyStart)
      if (packetId === 0) throw new ProtocolError('its packet id is 0')
      if (type === Packet.PUBREL) conversation.inbox.release(packetId)
      else conversation.outbox.acknowledged(type, packetId)
    } else if (type === Packet.SUBSCRIBE) {
      this.#waitFor(this.#subscribe(conversation, reader.frame, readFilters(reader.body, true)))
    } else if (type === Packet.UNSUBSCRIBE) {
      this.#waitFor(this.#unsubscribe(conversation, reader.frame, readFilters(reader.body, false)))
    } else if (type === Packet.PINGREQ && length === 0) {
      this.#waitFor(this.#relay(reader.frame))
    } else if (type === Packet.DISCONNECT && length === 0) {
      this.#hasSaidGoodbye = true
      this.#waitFor(conversation.inbox.idle().then(() => this.close('CLIENT_INITIATED_DISCONNECT')))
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
    const member = this.#member
    if (this.#isClosed) return
    // Aedes knows of no sessions [MQTT-3.2.2-2]. In MQTT 3.1 this byte is reserved.
    if (connack && member?.isResumed && !isVersion31) connack[2] = 1
    if (connack) this.#writer.raw(connack)
    if (!connack || !member) return this.close('AUTH_ERROR')
    this.#cancelLoginDeadline()
    this.#origin.onLogin?.()
    this.#parts.loggedIn.emit(this.#origin.socket)
    this.conversation = new Conversation(this.#parts, member, {
      writer: this.#writer,
      proceed: this.proceed,
      fail: this.fail,
    })
    this.conversation.start()
  }

  async #subscribe(conversation: Conversation, frame: Buffer, asked: Subscription[]): Promise<void> {
    await conversation.inbox.idle()
    const answer = await this.#control?.askSubscribe(frame, asked)
    if (!answer || this.#isClosed) return
    this.#writer.raw(answer.reply)
    conversation.subscribe(answer.granted)
  }

  async #unsubscribe(conversation: Conversation, frame: Buffer, asked: Subscription[]): Promise<void> {
    await conversation.inbox.idle()
    await conversation.unsubscribe(asked)
    await this.#relay(frame)
  }

  async #relay(frame: Buffer): Promise<void> {
    const reply = await this.#control?.ask(frame)
    if (reply) this.#writer.raw(reply)
  }

  async #leaveRoster(reason: DisconnectReason): Promise<void> {
    const member = await this.#joining?.catch(() => undefined)
    await this.conversation?.inbox.idle()
    if (member) this.#parts.roster.leave(member, reason)
  }
}
