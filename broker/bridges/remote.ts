import { randomUUID } from 'node:crypto'
import mqttPacket, { type Packet as AnyPacket, type IConnackPacket, type IDisconnectPacket } from 'mqtt-packet'
import { SECOND } from '../../common/clock.js'
import { quote } from '../../common/text.js'
import type { QoS } from '../port.js'
import { encodeInteger, encodeVarint } from '../wire/fields.js'
import * as Packet from '../wire/packets.js'
import { isFailure, Reason } from '../wire/reason-codes.js'
import type { Bridge } from './bridge.js'
import { type Dialled, dial } from './dial.js'
import { type Frame, LARGEST_PACKET, Line } from './line.js'

const ANSWER_MS = 15 * SECOND
/** The least that AWS IoT takes. */
const KEEPALIVE_SECONDS = 30
const PROBE_MS = 300
const LINGER_MS = 500
/** MQTT 3 cannot tell its limits. This is AWS IoT's. */
const QOS1_IN_FLIGHT = 100
/** Mosquitto drops what passes its 20, of which each crash of its own may use up as many as were in flight. */
const QOS2_IN_FLIGHT = 4
const NEVER_EXPIRES = 0xffff_ffff

/** MQTT 3's return codes, and MQTT 5's reason codes. */
const REASONS: [number[], string][] = [
  [[1, 0x84], 'it does not speak this version of MQTT'],
  [[2, 0x85], 'it does not accept the client id'],
  [[3, 0x88, 0x89], 'it is unavailable'],
  [[4, 0x86], 'wrong username or password'],
  [[5, 0x87], 'not authorized; check the username, password and rights'],
  [[0x8b], 'it is shutting down'],
  [[0x8e], 'another client has taken the client id'],
  [[0x90], 'it does not accept the topic'],
  [[0x95], 'a packet was too large'],
  [[0x97], 'its quota is exceeded'],
]

export function describeCode(code: number, text?: string): string {
  const words = REASONS.find(([codes]) => codes.includes(code))?.[1] ?? 'it gave no cause'
  return `${words} (code ${code < 0x80 ? code : `0x${code.toString(16)}`})${text ? `, ${quote(text)}` : ''}`
}

/** The connection to the other broker: its login, its subscriptions and its keep-alive. */
export class Remote {
  readonly line: Line
  /** Whether the CONNECT asks for no echo and for retain flags as published, in Mosquitto's way. */
  readonly isBridgeMode: boolean
  /** Unknown in MQTT 3.1. */
  isResumed: boolean | undefined
  limits = { qos: 2, retain: true, packetBytes: LARGEST_PACKET, inFlight: Number.POSITIVE_INFINITY }
  readonly #bridge: Bridge
  readonly #dialled: Dialled
  #returnCode: number | undefined
  #pings: NodeJS.Timeout | undefined

  constructor(bridge: Bridge, isBridgeMode: boolean) {
    this.#bridge = bridge
    this.#dialled = dial(bridge)
    this.isBridgeMode = isBridgeMode
    this.line = new Line(this.#dialled.stream, bridge.protocolVersion, 'The other broker closed the connection')
    this.line.intercept = (frame) => {
      if (frame.type !== Packet.DISCONNECT) return frame.type === Packet.PINGRESP
      const { reasonCode = 0, properties } = this.#parse<IDisconnectPacket>(frame)
      throw new Error(`The other broker ended the connection: ${describeCode(reasonCode, properties?.reasonString)}`)
    }
  }

  get localPort(): number | undefined {
    return this.#dialled.localPort
  }

  /** After a failed login. A broker that knows no bridge mode refuses the protocol level, or just hangs up. */
  get mayDislikeBridgeMode(): boolean {
    return this.isBridgeMode && this.localPort !== undefined && (this.#returnCode ?? 1) === 1
  }

  async logIn(): Promise<void> {
    const { protocolVersion, clientId, username, password } = this.#bridge
    this.#send({
      cmd: 'connect',
      protocolId: protocolVersion === 3 ? 'MQIsdp' : 'MQTT',
      protocolVersion,
      ...{ bridgeMode: this.isBridgeMode },
      clientId,
      clean: false,
      keepalive: KEEPALIVE_SECONDS,
      username,
      password: password === undefined ? undefined : Buffer.from(password),
      properties: { sessionExpiryInterval: NEVER_EXPIRES },
    })
    const frame = await this.line.expect(() => true, ANSWER_MS)
    if (frame?.type !== Packet.CONNACK) {
      this.#returnCode = Reason.unspecifiedError
      throw new Error(
        frame
          ? 'The other side does not speak MQTT. Check the scheme and the port'
          : `The other broker did not answer within ${ANSWER_MS / SECOND} s`,
      )
    }
    // A broker of MQTT 3 refuses MQTT 5 in its own short form.
    const connack = frame.body.length > 2 ? this.#parse<IConnackPacket>(frame) : undefined
    const terms = connack?.properties ?? {}
    this.#returnCode = frame.body[1] ?? Reason.unspecifiedError
    if (this.#returnCode !== 0)
      throw new Error(`The other broker refused the login: ${describeCode(this.#returnCode, terms.reasonString)}`)
    this.isResumed = protocolVersion === 3 ? undefined : frame.body[0] === 1
    this.limits = {
      qos: terms.maximumQoS ?? 2,
      retain: terms.retainAvailable ?? true,
      packetBytes: terms.maximumPacketSize ?? LARGEST_PACKET,
      inFlight:
        terms.receiveMaximum ?? (this.#bridge.topics.some(({ qos }) => qos === 2) ? QOS2_IN_FLIGHT : QOS1_IN_FLIGHT),
    }
    this.#keepAlive(terms.serverKeepAlive || KEEPALIVE_SECONDS)
  }

  /** One filter at a time, since brokers limit how many a packet may name. Resolves with a refusal's code. */
  async subscribe(topic: string, qos: QoS): Promise<number | undefined> {
    const options = this.line.version === 5 && { nl: true, rap: true }
    this.#send({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos, ...options }] })
    const code = (await this.#answer(Packet.SUBACK)).body.at(-1) ?? Reason.unspecifiedError
    return isFailure(code) ? code : undefined
  }

  async unsubscribe(filter: string): Promise<void> {
    this.#send({ cmd: 'unsubscribe', messageId: 1, unsubscriptions: [filter] })
    await this.#answer(Packet.UNSUBACK)
  }

  /**
   * Whether the broker sends this client its own messages, if that can be found out. Some accept bridge mode or No
   * Local and then ignore it. No wildcard subscriber sees the test, as its topic starts with `$`.
   */
  async echoes(): Promise<boolean | undefined> {
    const { line } = this
    const topic = `$signalbox/echo/${randomUUID()}`
    if ((await this.subscribe(topic, 0)) !== undefined) return undefined
    this.#send({ cmd: 'publish', topic, payload: '', qos: 1, messageId: 1, retain: false, dup: false })
    const isRefused = isFailure((await this.#answer(Packet.PUBACK)).body[2] ?? 0)
    const isEcho = (frame: Frame): boolean => frame.type === Packet.PUBLISH && line.decode(frame).topic === topic
    const hasEchoed = isRefused ? undefined : (await line.expect(isEcho, PROBE_MS)) !== undefined
    await this.unsubscribe(topic)
    return hasEchoed
  }

  close(): void {
    const { stream } = this.line
    clearInterval(this.#pings)
    if (stream.writableEnded) return
    this.line.fail(new Error('The bridge was stopped'))
    if (this.#returnCode !== 0 || !stream.writable) {
      stream.destroy()
      return
    }
    this.#send({ cmd: 'disconnect' })
    const timer = setTimeout(() => stream.destroy(), LINGER_MS)
    stream.once('close', () => clearTimeout(timer))
    stream.resume().end()
  }

  #keepAlive(seconds: number): void {
    const { line } = this
    this.#pings = setInterval(
      () => {
        if (!line.hasHeard && !line.stream.isPaused()) line.fail(new Error('The other broker has stopped answering'))
        line.hasHeard = false
        this.#send({ cmd: 'pingreq' })
      },
      (seconds * SECOND) / 2,
    )
  }

  async #answer(type: number): Promise<Frame> {
    const frame = await this.line.expect((each) => each.type === type, ANSWER_MS)
    if (!frame) throw new Error(`The other broker did not answer within ${ANSWER_MS / SECOND} s`)
    return frame
  }

  #send(packet: AnyPacket): void {
    this.line.send(mqttPacket.generate(packet, { protocolVersion: this.line.version }))
  }

  #parse<Parsed>({ type, body }: Frame): Parsed {
    let parsed: unknown
    const parser = mqttPacket.parser({ protocolVersion: this.line.version })
    parser.on('packet', (packet) => (parsed = packet)).on('error', () => {})
    parser.parse(Buffer.concat([encodeInteger(type << 4, 1), encodeVarint(body.length), body]))
    if (!parsed) throw Packet.malformed(`its packet of type ${type} cannot be read`)
    return parsed as Parsed
  }
}
