import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { ADMIN, ServerUnderTest } from '../../support/server.js'

const PACKETS = ['connack', 'publish', 'puback', 'pubrec', 'pubrel', 'pubcomp', 'pingresp']

/** Stands for a server, and gives each connection and request to any of the nodes, whether that is well or not. */
export class Balancer extends ServerUnderTest {
  #nodes
  #random
  #onFault
  #pace
  #clients = new Map()
  #stopping = new AbortController()

  /** The pace keeps the closed loops of the load to what a long run can account for. */
  constructor({ nodes, random, onFault, isPaced = false, latencyMs = 200, longestPauseMs = 600 }) {
    super({ dataDir: 'unused' })
    setMaxListeners(0, this.#stopping.signal)
    this.#nodes = nodes
    this.#random = random
    this.#onFault = onFault
    this.#pace = isPaced ? { latencyMs, longestPauseMs } : undefined
  }

  get isStopped() {
    return this.#stopping.signal.aborted
  }

  async request(method, path, body, options) {
    const { signal } = this.#stopping
    const reply = await this.#random.pick(this.#nodes).request(method, path, body, { ...options, signal })
    if (reply.status === 500) this.#onFault(`internal error: ${method} ${path}`)
    if (this.#pace && method === 'POST') await sleep(this.#random.below(this.#pace.longestPauseMs))
    return reply
  }

  open(options = {}) {
    this.#stopping.signal.throwIfAborted()
    const node = this.#random.pick(this.#nodes)
    const client = node.open(options)
    const logIn = client.logIn.bind(client)
    client.logIn = async (login) => {
      const connack = await logIn(login).catch((error) => {
        client.socket.destroy()
        throw error
      })
      if (connack.returnCode || connack.reasonCode) throw new Error('The login was refused')
      if (this.#pace && login.username === ADMIN.name) delay(client, this.#pace.latencyMs)
      return connack
    }
    client.closed = Promise.race([client.closed, new Promise((resolve) => client.once('abandoned', resolve))])
    this.#clients.set(client, node)
    return client
  }

  /** Some of a node's clients give up on it, as after a keep-alive without an answer, and the node is not told. */
  abandon(node) {
    for (const [client, its] of this.#clients) {
      if (its !== node || client.isClosed || this.#random.below(3) === 0) continue
      for (const packet of PACKETS) client.removeAllListeners(packet)
      Object.assign(client, { isClosed: true, send() {}, received: [], packets: [] })
      client.on('publish', (packet) => client.emit('stray', packet))
      client.emit('abandoned')
      client.emit('change')
    }
  }

  stop() {
    this.#stopping.abort()
    for (const client of this.#clients.keys()) client.socket.destroy()
  }
}

function delay(client, ms) {
  const send = client.send.bind(client)
  client.send = (packet) => setTimeout(() => client.isClosed || send(packet), ms)
}
