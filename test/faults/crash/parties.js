import { PersistentClient } from './persistent-client.js'

const WINDOW = 16
const RETAINED_TOPICS = 5
export const END_TOPIC = 'load/end'

/** Publishes numbered messages at every QoS, some of them retained. */
export class Publisher extends PersistentClient {
  /** The numbers of the acknowledged messages. */
  acknowledged = new Set()
  /** How many of those there are at each QoS. */
  countByQos = [0, 0, 0]
  /** By topic, the last retained message that was acknowledged. */
  retained = new Map()
  /** The number of its last message. */
  count = 0

  constructor(name, login, random, window = WINDOW) {
    super(name, login)
    this.random = random
    this.window = window
  }

  connect(server) {
    const repeats = new Map()
    for (const message of this.inFlight.values()) {
      // The server knows a repeat at QoS 2 but not at QoS 1, so an earlier QoS 1 message may end up as the retained one.
      if (message.qos === 1) repeats.set(message.topic, message.number)
      else message.yieldsTo ??= repeats.get(message.topic)
    }
    return super.connect(server)
  }

  onRoom() {
    while (this.inFlight.size < this.window) this.publish(this.#nextMessage())
  }

  onAcknowledged(message) {
    const { number, qos, retain, topic } = message
    this.acknowledged.add(number)
    this.countByQos[qos]++
    if (retain && number > (this.retained.get(topic)?.number ?? 0)) this.retained.set(topic, message)
  }

  #nextMessage() {
    const number = ++this.count
    const retain = this.random.below(5) === 0
    const topic = `load/${this.name}/${retain ? this.random.below(RETAINED_TOPICS) : 'plain'}`
    const padding = 'x'.repeat(this.random.below(50) === 0 ? 20_000 : this.random.below(100))
    const qos = this.random.below(3)
    const properties = { messageExpiryInterval: 86_400, correlationData: Buffer.from(`${number}`) }
    return {
      number,
      topic,
      retain,
      qos,
      properties,
      body: { from: this.name, number, qos, hasProperties: this.login.protocolVersion === 5, padding },
    }
  }
}

/** Notes each of the publishers' messages that arrives. */
export class Subscriber extends PersistentClient {
  arrivals = []
  #onEnd

  /** The end has a subscription of its own, since a shared one would bring it to just one member. */
  async subscribe(server, filter) {
    const client = await this.connect(server)
    await client.subscribe([filter, END_TOPIC], 2)
    await client.end()
  }

  /** Reads its queue up to the message that marks the end. */
  async drain(server) {
    const ended = new Promise((resolve) => {
      this.#onEnd = resolve
    })
    await Promise.race([ended, (await this.connect(server)).closed])
  }

  onMessage(packet) {
    if (packet.topic === END_TOPIC) return this.#onEnd?.()
    const { from, number, qos, hasProperties } = packet.json
    // A message that has lost its properties counts as lost.
    if (hasProperties && this.login.protocolVersion === 5 && `${packet.properties?.correlationData}` !== `${number}`)
      return
    this.arrivals.push({ from, number, qos })
  }
}
