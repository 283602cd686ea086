import { randomUUID } from 'node:crypto'

const FILTERS = { alone: 'load/+/+', member: '$share/stayers/load/+/+' }
const MARK_TOPIC = 'stayers/mark'

/**
 * On each node, a clean session and a clean member of a group. One that the server leaves connected through a fault is
 * owed every message that was acknowledged. The group is owed them if one of its members is left.
 */
export class Stayers {
  /** How often one has stayed through a fault, or been disconnected, and the messages that those who stayed were owed. */
  counts = { stayed: 0, disconnected: 0, owed: 0 }
  #nodes
  #publishers
  #stayers = []
  #before

  constructor(nodes, publishers) {
    this.#nodes = nodes
    this.#publishers = publishers
  }

  async begin() {
    this.#before = this.#publishers.map(({ count }) => count)
    this.#stayers = []
    for (const node of this.#nodes) {
      for (const [kind, filter] of Object.entries(FILTERS)) {
        const client = await node.watch([filter, MARK_TOPIC], { qos: kind === 'alone' ? 2 : 1 })
        this.#stayers.push({ kind, node, client })
      }
    }
  }

  /** The publishers must have nothing in flight. */
  async check() {
    for (const node of this.#nodes) await this.#awaitMarkFrom(node)
    const stayed = this.#stayers.filter(({ client }) => !client.isClosed)
    const isMember = ({ kind }) => kind === 'member'
    const faults = stayed.flatMap((each) =>
      isMember(each) ? [] : this.#faultsOf([each], `a clean session on ${each.node.name}`),
    )
    if (stayed.some(isMember)) faults.push(...this.#faultsOf(this.#stayers.filter(isMember), 'the clean group'))
    this.counts.stayed += stayed.length
    this.counts.disconnected += this.#stayers.length - stayed.length
    await Promise.all(stayed.map(({ client }) => client.end()))
    return faults
  }

  async #awaitMarkFrom(node) {
    const [publisher, mark] = [await node.connect(), randomUUID()]
    await publisher.publish(MARK_TOPIC, mark)
    await publisher.end()
    for (const { client } of this.#stayers) {
      try {
        while ((await client.take(MARK_TOPIC)).text !== mark);
      } catch (error) {
        if (!client.isClosed) throw error
      }
    }
  }

  #faultsOf(stayers, name) {
    const live = stayers
      .flatMap(({ client }) => client.received)
      .filter(({ retain, topic }) => !retain && topic !== MARK_TOPIC)
    const arrivals = live.map(({ json, qos }) => ({ ...json, qos }))
    return this.#publishers.flatMap((publisher, index) => {
      const faults = []
      const fault = (kind, number) => faults.push(`${kind}: message ${number} of ${publisher.name} to ${name}`)
      const seen = new Set()
      let highest = 0
      for (const { from, number, qos } of arrivals) {
        if (from !== publisher.name) continue
        if (qos === 2 && number <= highest) fault(seen.has(number) ? 'repeated' : 'out of order', number)
        if (qos === 2) highest = Math.max(highest, number)
        seen.add(number)
      }
      for (let number = this.#before[index] + 1; number <= publisher.count; number++) {
        if (!publisher.acknowledged.has(number)) continue
        this.counts.owed++
        if (!seen.has(number)) fault('lost', number)
      }
      return faults
    })
  }
}
