import { once } from 'node:events'
import { connect } from 'node:net'
import mqttPacket from 'mqtt-packet'
import { encodeSized } from '../dist/broker/wire/fields.js'
import { FrameReader } from '../dist/broker/wire/frame-reader.js'
import { FrameWriter } from '../dist/broker/wire/frame-writer.js'
import { PUBACK, PUBLISH } from '../dist/broker/wire/packets.js'

export { encodeSized }

/** As lean as a client can be, so that the broker and not the load is what gets measured. */
export class LoadClient {
  /** Gets the read buffer, and where the payload starts and ends in it. */
  onMessage = () => {}
  #reader = new FrameReader()
  #packetId = 0
  #onReply = () => {}

  static async connect(port, { clientId, username, password, clean = true }) {
    const client = new LoadClient(connect({ port, host: '127.0.0.1', noDelay: true }))
    await once(client.socket, 'connect')
    const [, code] = await client.#ask({ cmd: 'connect', clientId, username, password, clean, keepalive: 0 })
    if (code !== 0) throw new Error(`${clientId} was refused with code ${code}`)
    return client
  }

  constructor(socket) {
    this.socket = socket.on('data', (chunk) => this.#read(chunk)).on('error', () => {})
    this.writer = new FrameWriter(socket)
  }

  async subscribe(topic, qos) {
    const [, , granted] = await this.#ask({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos }] })
    if (granted !== qos) throw new Error(`${topic} was refused`)
  }

  /** `topic` comes from `encodeSized`. */
  publish(topic, payload, qos) {
    this.#packetId = (this.#packetId % 65_535) + 1
    this.writer.publish(qos << 1, topic, qos && this.#packetId, payload)
  }

  close() {
    this.socket.destroy()
  }

  #ask(packet) {
    this.socket.write(mqttPacket.generate(packet))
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
        this.onMessage(bytes, topicEnd + (header & 6 ? 2 : 0), end)
      } else if (header >> 4 !== PUBACK) {
        this.#onReply(reader.body)
      }
    }
  }
}
