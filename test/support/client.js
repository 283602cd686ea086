import { EventEmitter, once } from 'node:events'
import { connect } from 'node:net'
import mqttPacket from 'mqtt-packet'
import { matches } from '../../dist/common/topics.js'

const PATIENCE_MS = 20_000

/** An MQTT client that hides nothing: it never reconnects or sends again, and acknowledges only while `autoAck`. */
export class TestClient extends EventEmitter {
  /** Messages that have not been taken yet. */
  received = []
  /** All other packets that have not been taken yet. */
  packets = []
  isClosed = false
  #packetId = 0

  constructor(socket, { autoAck = true, protocolVersion = 4 } = {}) {
    super().setMaxListeners(0)
    this.socket = socket
    this.autoAck = autoAck
    this.protocolVersion = protocolVersion
    const parser = mqttPacket.parser({ protocolVersion }).on('packet', (packet) => this.#take(packet))
    socket.on('data', (chunk) => parser.parse(chunk)).on('error', () => {})
    this.closed = new Promise((resolve) => {
      socket.on('close', () => {
        this.isClosed = true
        this.emit('change')
        resolve()
      })
    })
  }

  static open(port, options) {
    return new TestClient(connect({ port, host: '127.0.0.1', noDelay: true }), options)
  }

  /** Resolves with the CONNACK, whatever it says. */
  async logIn({ clientId = '', clean = true, keepalive = 0, username, password, will, properties }) {
    const { protocolVersion } = this
    const protocolId = protocolVersion === 3 ? 'MQIsdp' : 'MQTT'
    const login = { clientId, clean, keepalive, username, password, will, properties }
    this.send({ cmd: 'connect', protocolId, protocolVersion, ...login })
    this.connack = await this.next('connack')
    return this.connack
  }

  send(packet) {
    this.socket.write(mqttPacket.generate(packet, { protocolVersion: this.protocolVersion }))
  }

  /** Resolves with the granted QoS of each filter. */
  async subscribe(filters, qos = 1, { properties, ...options } = {}) {
    const messageId = this.#nextId()
    const subscriptions = [filters].flat().map((topic) => ({ topic, qos, ...options }))
    this.send({ cmd: 'subscribe', messageId, subscriptions, properties })
    return (await this.next('suback', messageId)).granted
  }

  unsubscribe(filters) {
    const messageId = this.#nextId()
    this.send({ cmd: 'unsubscribe', messageId, unsubscriptions: [filters].flat() })
    return this.next('unsuback', messageId)
  }

  /** Sends a message without waiting, and returns its packet id. An object is sent as JSON. */
  fire(
    topic,
    body = '',
    { qos = 1, retain = false, dup = false, messageId = qos ? this.#nextId() : undefined, properties } = {},
  ) {
    const payload = typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body)
    this.send({ cmd: 'publish', topic, payload, qos, retain, dup, messageId, properties })
    return messageId
  }

  async publish(topic, body, options = {}) {
    const messageId = this.fire(topic, body, options)
    return messageId && this.next(options.qos === 2 ? 'pubcomp' : 'puback', messageId)
  }

  /** The next message that a filter matches. */
  take(filter) {
    return this.#pick(
      this.received,
      ({ topic }) => !filter || matches(filter, topic),
      `a message on ${filter ?? 'any topic'}`,
    )
  }

  /** The next message, which is left to be taken. */
  async peek() {
    const message = await this.take()
    this.received.unshift(message)
    return message
  }

  async takeMany(count, filter) {
    const taken = []
    while (taken.length < count) taken.push(await this.take(filter))
    return taken
  }

  next(cmd, messageId) {
    return this.#pick(
      this.packets,
      (packet) => packet.cmd === cmd && (!messageId || packet.messageId === messageId),
      cmd,
    )
  }

  /** A round trip through the store's queue: whatever the server had decided to send before has arrived after it. */
  async sync() {
    await this.unsubscribe('never/subscribed')
    await this.unsubscribe('never/subscribed')
  }

  async end() {
    this.send({ cmd: 'disconnect' })
    await this.closed
  }

  async drop() {
    this.socket.destroy()
    await this.closed
  }

  #nextId() {
    this.#packetId = (this.#packetId % 65_535) + 1
    return this.#packetId
  }

  #take(packet) {
    const { cmd, qos, messageId } = packet
    const answer = { publish: [undefined, 'puback', 'pubrec'][qos], pubrec: 'pubrel', pubrel: 'pubcomp' }[cmd]
    if (answer && this.autoAck) this.send({ cmd: answer, messageId })
    if (cmd === 'publish') {
      Object.defineProperties(packet, {
        text: { get: () => packet.payload.toString() },
        json: { get: () => JSON.parse(packet.payload) },
      })
    }
    this[cmd === 'publish' ? 'received' : 'packets'].push(packet)
    this.emit(cmd, packet)
    this.emit('change')
  }

  async #pick(list, fits, what) {
    const failure = new Error(`Gave up waiting for ${what}`)
    let signal
    for (;;) {
      const index = list.findIndex(fits)
      if (index >= 0) return list.splice(index, 1)[0]
      if (this.isClosed) throw new Error(`The connection closed while waiting for ${what}`)
      signal ??= AbortSignal.timeout(PATIENCE_MS)
      await once(this, 'change', { signal }).catch(() => Promise.reject(failure))
    }
  }
}
