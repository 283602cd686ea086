import { once } from 'node:events'
import { connect } from 'node:net'
import { connect as connectTls } from 'node:tls'
import mqttPacket from 'mqtt-packet'
import { encodeSized } from '../dist/broker/wire/fields.js'
import { FrameReader } from '../dist/broker/wire/frame-reader.js'
import { FrameWriter } from '../dist/broker/wire/frame-writer.js'
import { PUBACK, PUBLISH } from '../dist/broker/wire/packets.js'

export { encodeSized }

const NO_PROPERTIES = Buffer.from([0])

/** As lean as a client can be, so that the broker and not the load is what gets measured. */
export class LoadClient {
  /** Gets the read buffer, and where the payload starts and ends in it. */
  onMessage = () => {}
  #reader = new FrameReader()
  #packetId = 0
  #protocolVersion
  #onReply = () => {}

  /** With `secureContext` it uses TLS. */
  static async connect(port, { secureContext, protocolVersion = 4, clean = true, ...login }) {
    const address = { port, host: '127.0.0.1', noDelay: true }
    const socket = secureContext ? connectTls({ ...address, secureContext }).setNoDelay() : connect(address)
    const client = new LoadClient(socket, protocolVersion)
    await once(socket, secureContext ? 'secureConnect' : 'connect')
    const properties = clean ? undefined : { sessionExpiryInterval: 60 }
    const [, code] = await client.#ask({ cmd: 'connect', protocolVersion, clean, keepalive: 60, properties, ...login })
    if (code !== 0) throw new Error(`${login.clientId} was refused with code ${code}`)
    return client
  }

  constructor(socket, protocolVersion) {
    this.socket = socket.on('data', (chunk) => this.#read(chunk)).on('error', () => {})
    socket.on('close', () => this.#onReply(Buffer.from([0, 0xff])))
    this.writer = new FrameWriter(socket)
    this.#protocolVersion = protocolVersion
  }

  async subscribe(topic, qos) {
    const granted = (await this.#ask({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos }] })).at(-1)
    if (granted !== qos) throw new Error(`${topic} was refused`)
  }

  /** Subscribes and unsubscribes, without waiting. */
  visit(topic) {
    this.#send({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos: 0 }] })
    this.#send({ cmd: 'unsubscribe', messageId: 2, unsubscriptions: [topic] })
  }

  /** `topic` comes from `encodeSized`. */
  publish(topic, payload, qos, retain = false) {
    this.#packetId = (this.#packetId % 65_535) + 1
    const properties = this.#protocolVersion === 5 ? NO_PROPERTIES : undefined
    this.writer.publish((qos << 1) | Number(retain), topic, qos && this.#packetId, payload, properties)
  }

  close() {
    this.socket.destroy()
  }

  #send(packet) {
    this.socket.write(mqttPacket.generate(packet, { protocolVersion: this.#protocolVersion }))
  }

  #ask(packet) {
    this.#send(packet)
    return new Promise((resolve) => {
      this.#onReply = resolve
    })
  }

  #read(chunk) {
    const reader = this.#reader
    reader.push(chunk)
    while (reader.next(Number.POSITIVE_INFINITY, '')) {
      const { bytes, header, bodyStart, end } = reader
      if (header >> 4 === PUBLISH) {
        const topicEnd = bodyStart + 2 + bytes.readUInt16BE(bodyStart)
        if (header & 6) this.writer.acknowledgment(PUBACK, bytes.readUInt16BE(topicEnd))
        const idEnd = topicEnd + (header & 6 ? 2 : 0)
        this.onMessage(bytes, this.#protocolVersion === 5 ? idEnd + 1 + bytes[idEnd] : idEnd, end)
      } else if (header >> 4 !== PUBACK) {
        this.#onReply(reader.body)
      }
    }
  }
}
