import { ADMIN } from '../../support/server.js'

/** The client's side of a persistent MQTT session: after a crash it repeats only what MQTT tells it to. */
export class PersistentClient {
  /** By packet id, the messages whose exchange has not ended. */
  inFlight = new Map()
  #unreleased = new Set()
  #packetId = 0
  #isLoading = false

  /** `login` has `as`, a device or user, and whatever else the test client and its CONNECT take. */
  constructor(name, login = {}) {
    this.name = name
    this.login = login
  }

  /** The server has acknowledged a message of this client's. Called once for each. */
  onAcknowledged(_message) {}

  /** There is room for another message. */
  onRoom() {}

  /** A message that MQTT hands to the application. */
  onMessage(_packet) {}

  async connect(server) {
    const { as = ADMIN, ...login } = this.login
    const client = server.open(login)
    this.client = client
    const land = ({ messageId }) => {
      this.#acknowledge(messageId)
      this.inFlight.delete(messageId)
      if (this.#isLoading) this.onRoom()
      if (this.inFlight.size === 0) client.emit('settled')
    }
    client.on('connack', () => this.#repeat())
    client.on('puback', land).on('pubcomp', land)
    client.on('pubrec', ({ messageId }) => this.#acknowledge(messageId))
    client.on('pubrel', ({ messageId }) => this.#unreleased.delete(messageId))
    client.on('publish', (packet) => this.#receive(packet))
    await client.logIn({ clientId: this.name, clean: false, username: as.id ?? as.name, password: as.token, ...login })
    return client
  }

  /** Stays connected, and calls `onRoom`, until the connection ends. */
  async run(server) {
    const client = await this.connect(server)
    this.#isLoading = true
    this.onRoom()
    await client.closed
    this.#isLoading = false
  }

  /** Connects, and leaves once nothing is in flight. */
  async settle(server) {
    const client = await this.connect(server)
    if (this.inFlight.size > 0) await Promise.race([client.closed, new Promise((done) => client.once('settled', done))])
    await client.end()
  }

  /** A message is `{topic, body, qos, retain?}`, and whatever else its sender wants back. */
  publish(message) {
    const { topic, body, qos, retain, properties } = message
    const messageId = qos > 0 ? this.nextPacketId() : undefined
    if (messageId) this.inFlight.set(messageId, message)
    this.client.fire(topic, body, { qos, retain, messageId, properties })
  }

  nextPacketId() {
    this.#packetId = (this.#packetId % 65_535) + 1
    return this.#packetId
  }

  #repeat() {
    for (const [messageId, { topic, body, qos, retain, properties, isAcknowledged }] of this.inFlight) {
      if (isAcknowledged) this.client.send({ cmd: 'pubrel', messageId })
      else this.client.fire(topic, body, { qos, retain, messageId, properties, dup: true })
    }
  }

  #acknowledge(messageId) {
    const message = this.inFlight.get(messageId)
    if (message.isAcknowledged) return
    message.isAcknowledged = true
    this.onAcknowledged(message)
  }

  #receive(packet) {
    this.client.received.pop()
    if (packet.qos === 2 && this.#unreleased.has(packet.messageId)) return
    if (packet.qos === 2) this.#unreleased.add(packet.messageId)
    this.onMessage(packet)
  }
}
