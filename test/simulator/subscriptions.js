import { setTimeout as sleep } from 'node:timers/promises'

/** Clients that subscribe in the midst of the faults. From its SUBACK on, each is owed what any node acknowledges. */
export class Subscriptions {
  counts = { subscriptions: 0 }
  #nodes
  #random
  #publishers
  #unused = []
  #owed = []

  constructor(nodes, random) {
    this.#nodes = nodes
    this.#random = random
  }

  /** Connected beforehand, since a login would wait for a fault to end. */
  async begin() {
    this.#publishers = await Promise.all(this.#nodes.map((node) => node.connect()))
    for (let count = 0; count < 6; count++)
      this.#unused.push(await this.#random.pick(this.#nodes).connect({ clean: count % 2 === 0 }))
  }

  loops() {
    const loop = async () => {
      await sleep(this.#random.below(2500))
      const client = this.#unused.pop()
      if (!client) return
      const topic = `late/${this.#unused.length}`
      await client.subscribe(topic)
      const send = (publisher, text) => publisher.publish(topic, text).then(() => this.#owed.push({ client, text }))
      for (const publisher of this.#publishers) send(publisher, publisher.node.name).catch(() => {})
    }
    return [loop, loop]
  }

  check() {
    return []
  }

  async finish() {
    await sleep(1000)
    const stayed = this.#owed.filter(({ client }) => !client.isClosed)
    this.counts.subscriptions = new Set(stayed.map(({ client }) => client)).size
    return stayed
      .filter(({ client, text }) => !client.received.some((message) => message.text === text))
      .map(({ client, text }) => `lost: a message on ${text}, after a SUBACK on ${client.node.name}`)
  }
}
