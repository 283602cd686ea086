const WINDOW = 16
const RETAINED_TOPICS = 5

/** A persistent session that publishes numbered messages, and after a crash repeats only what MQTT tells it to. */
export class Publisher {
  /** The QoS of each acknowledged message, by its number. */
  acknowledged = new Map()
  /** By topic, the last retained message that was acknowledged. */
  retained = new Map()
  #inFlight = new Map()
  #count = 0

  constructor(name, random) {
    this.name = name
    this.random = random
  }

  /** Publishes until the connection ends or, with `more: false`, until nothing is in flight. */
  async run(server, { more = true } = {}) {
    const client = await server.connect({ clientId: this.name, clean: false })
    const finished = Promise.race([client.closed, new Promise((resolve) => client.once('settled', resolve))])
    const refill = () => {
      client.packets.length = 0
      while (more && this.#inFlight.size < WINDOW) this.#send(client, this.#nextMessage())
      if (this.#inFlight.size === 0) client.emit('settled')
    }
    const land = ({ messageId }) => {
      this.#note(this.#inFlight.get(messageId))
      this.#inFlight.delete(messageId)
      refill()
    }
    client.on('puback', land).on('pubcomp', land)
    client.on('pubrec', ({ messageId }) => this.#note(this.#inFlight.get(messageId)))
    const repeats = new Map()
    for (const [messageId, message] of this.#inFlight) {
      // The server knows a repeat at QoS 2 but not at QoS 1, so an earlier QoS 1 message may end up as the retained one.
      if (message.qos === 1) repeats.set(message.topic, message.number)
      else message.yieldsTo ??= repeats.get(message.topic)
      if (this.acknowledged.has(message.number)) client.send({ cmd: 'pubrel', messageId })
      else this.#send(client, message, true)
    }
    refill()
    await finished
  }

  #nextMessage() {
    const number = ++this.#count
    const retain = this.random.below(5) === 0
    const topic = `load/${this.name}/${retain ? this.random.below(RETAINED_TOPICS) : 'plain'}`
    const padding = 'x'.repeat(this.random.below(50) === 0 ? 20_000 : this.random.below(100))
    return { number, topic, retain, padding, qos: this.random.below(3) }
  }

  #send(client, message, dup = false) {
    const { number, topic, qos, retain, padding } = message
    const messageId = qos > 0 ? (number % 65_535) + 1 : undefined
    if (messageId) this.#inFlight.set(messageId, message)
    client.fire(topic, { from: this.name, number, qos, padding }, { qos, retain, dup, messageId })
  }

  #note(message) {
    const { number, qos, retain, topic } = message
    this.acknowledged.set(number, qos)
    if (retain && number > (this.retained.get(topic)?.number ?? 0)) this.retained.set(topic, message)
  }
}

/** A persistent session that notes each message that MQTT would hand to its application. */
export class Subscriber {
  arrivals = []
  #unreleased = new Set()

  constructor(name) {
    this.name = name
  }

  async connect(server, as) {
    const client = server.open()
    client.on('pubrel', ({ messageId }) => this.#unreleased.delete(messageId))
    client.on('publish', (packet) => {
      if (packet.topic === 'load/end') return
      client.received.pop()
      client.packets = client.packets.filter(({ cmd }) => cmd !== 'pubrel')
      if (packet.qos === 2 && this.#unreleased.has(packet.messageId)) return
      if (packet.qos === 2) this.#unreleased.add(packet.messageId)
      const { from, number, qos } = packet.json
      this.arrivals.push({ from, number, qos })
    })
    await client.logIn({ clientId: this.name, clean: false, username: as.name, password: as.token })
    return client
  }
}
