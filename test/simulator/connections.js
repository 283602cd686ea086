import { setTimeout as sleep } from 'node:timers/promises'
import { PersistentClient } from '../faults/crash/persistent-client.js'

const CLIENT_IDS = ['roamer-1', 'roamer-2']
const END_TOPIC = 'wills/end'

/**
 * Clients that take each other's client id on any node, and go without a goodbye. Each such connection is owed its will
 * and its two events, once and in order, and no id is ever connected twice.
 */
export class Connections {
  counts = { wills: 0 }
  #random
  #watcher = new Watcher('presence-watcher')
  /** The connections that got a CONNACK, by their will's text. */
  #accepted = new Map()
  #serial = 0

  constructor(random) {
    this.#random = random
  }

  async begin(server) {
    const client = await this.#watcher.connect(server)
    await client.subscribe(['wills/+', ...CLIENT_IDS.map((id) => `$aws/events/presence/+/${id}`)], 2)
    await client.end()
  }

  loops(server) {
    const roam = async () => {
      for (;;) {
        const [clientId, payload] = [this.#random.pick(CLIENT_IDS), `${++this.#serial}`]
        const client = await server.connect({ clientId, will: { topic: `wills/${clientId}`, payload, qos: 2 } })
        this.#accepted.set(payload, client)
        await sleep(this.#random.below(2000))
        if (this.#random.below(2) === 0) client.socket.destroy()
      }
    }
    return [roam, roam, async () => (await this.#watcher.connect(server)).closed]
  }

  check() {
    return []
  }

  async finish(server) {
    const client = await this.#watcher.connect(server)
    await (await server.connect()).publish(END_TOPIC, '')
    await Promise.race([this.#watcher.ended, client.closed])
    const { wills, events } = this.#watcher
    this.counts.wills = wills.length
    return [
      ...[...this.#accepted.keys()].filter((text) => !wills.includes(text)).map((text) => `lost: will ${text}`),
      ...wills.filter((text, index) => wills.indexOf(text) < index).map((text) => `repeated: will ${text}`),
      ...CLIENT_IDS.flatMap((id) => presenceFaults(id, events)),
    ]
  }
}

function presenceFaults(id, events) {
  const seen = new Set()
  let open
  for (const { clientId, eventType, sessionIdentifier } of events) {
    // They go at QoS 1, and so may come again.
    if (clientId !== id || seen.has(eventType + sessionIdentifier)) continue
    seen.add(eventType + sessionIdentifier)
    if (open !== (eventType === 'connected' ? undefined : sessionIdentifier))
      return [`out of order: ${id} ${eventType} as ${sessionIdentifier}, while ${open} was open`]
    open = eventType === 'connected' ? sessionIdentifier : undefined
  }
  return open ? [`lost: the end of ${id} as ${open}`] : []
}

class Watcher extends PersistentClient {
  wills = []
  events = []
  #onEnd
  ended = new Promise((resolve) => {
    this.#onEnd = resolve
  })

  onMessage(packet) {
    if (packet.topic === END_TOPIC) this.#onEnd()
    else if (packet.topic.startsWith('wills/')) this.wills.push(packet.text)
    else this.events.push(packet.json)
  }
}
