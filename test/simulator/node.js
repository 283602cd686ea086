import { Duplex } from 'node:stream'
import { Features } from '../../dist/common/feature.js'
import { startNode } from '../../dist/server/node.js'
import { openRuntime } from '../../dist/server/runtime.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { TestClient } from '../support/client.js'
import { ADMIN, ServerUnderTest } from '../support/server.js'
import { Process } from './event-loop.js'
import { RedisLink } from './redis-link.js'
import { Wire } from './wire.js'

const HOST = { urls: () => ({}), ownUrl: () => undefined, isTrustedProxy: () => false, usesBuiltInCa: true }

/** A whole server but for its ports and files, in a process of the simulator. It may be started again after its death. */
export class SimulatedNode extends ServerUnderTest {
  process
  link
  #world
  #aheadMs
  #running
  #node
  /** For each open connection and request, what tells its client that the node has died. */
  #onDeath = new Set()

  constructor(name, world, { settings, aheadMs }) {
    super({ dataDir: 'unused', redisUrl: 'redis://simulated', cluster: true, ...settings })
    this.name = name
    this.#world = world
    this.#aheadMs = aheadMs
  }

  get isUp() {
    return this.#node !== undefined
  }

  /** Resolves with whether it has started. */
  async start() {
    const { loop } = this.#world
    const process = new Process(loop)
    const running = new Features()
    this.process = process
    this.link = new RedisLink({ ...this.#world, process })
    this.#running = running
    const start = async () => {
      const settings = resolveSettings(this.settings)
      const surroundings = { clock: this.#clock(), log: this.log, connect: this.link.connect }
      const { runtime, cluster } = await openRuntime(settings, surroundings)
      running.onStop(() => runtime.store.close())
      const node = await startNode({ runtime, cluster, settings, host: HOST, running })
      await node.assembly.access.users.restoreAdmin(ADMIN.token)
      this.#node = node
    }
    await this.#unlessDead(process.call(start)).catch((error) => {
      // As a real one does, it exits if Redis fails during its start.
      this.#world.trace(`${this.name} has not started: ${error.message}`)
      if (error instanceof TypeError) throw error
      if (this.process === process) this.kill()
    })
    return this.isUp
  }

  /** As SIGTERM does. */
  async stop() {
    this.#node = undefined
    await this.#unlessDead(this.process.call(() => this.#running.stop())).catch(() => {})
    this.kill()
  }

  kill() {
    this.process.isDead = true
    this.#node = undefined
    for (const tell of this.#onDeath) this.#world.loop.outside.after(1, tell)
    this.#onDeath.clear()
  }

  async request(method, url, payload, { token = ADMIN.token, headers, signal } = {}) {
    if (!this.#node) throw new Error(`${this.name} is down`)
    const { api } = this.#node
    const request = { method, url, payload, headers: { authorization: `Bearer ${token}`, ...headers } }
    const asking = this.process.call(() => api.inject(request), this.#world.latency)
    const reply = await this.#unlessDead(asking, signal)
    this.#world.trace(`${this.name} ${method} ${url} ${reply.statusCode}`)
    const isJson = reply.body && reply.headers['content-type']?.includes('json')
    return { status: reply.statusCode, headers: reply.headers, body: isJson ? reply.json() : reply.body }
  }

  open(options) {
    const { loop, latency } = this.#world
    const [near, far] = socketPair(loop.outside, this.process, latency)
    const broker = this.#node?.assembly.broker
    const reset = () => near.destroy()
    if (broker) this.process.after(0, () => broker.accept(far, { socket: far, address: '192.0.2.1' }))
    else loop.outside.after(1, reset)
    this.#onDeath.add(reset)
    near.once('close', () => this.#onDeath.delete(reset))
    return Object.assign(new TestClient(near, options), { node: this })
  }

  #unlessDead(work, signal) {
    return new Promise((resolve, reject) => {
      const fail = () => reject(new Error(`${this.name} has not answered`))
      if (signal?.aborted) return fail()
      signal?.addEventListener('abort', fail)
      this.#onDeath.add(fail)
      work.then(resolve, reject).then(() => this.#onDeath.delete(fail))
    })
  }

  #clock() {
    const cancelling = (timer) => () => clearTimeout(timer)
    return {
      now: () => Date.now() + this.#aheadMs,
      after: (ms, callback) => cancelling(setTimeout(callback, ms)),
      everySecond: (tick) => cancelling(setInterval(tick, 1000)),
    }
  }
}

/** Each end has `sentAt`, the time at which the other wrote what it is reading. */
function socketPair(first, second, latency) {
  const ends = [second, first].map((otherProcess, index) => {
    const wire = new Wire(otherProcess, latency)
    const toOther = (act) => wire.send(() => ends[1 - index].destroyed || act(ends[1 - index]))
    const hangUp = (other) => other.push(null)
    return new Duplex({
      allowHalfOpen: false,
      read() {},
      write(chunk, _encoding, done) {
        const [bytes, sentAt] = [Buffer.from(chunk), Date.now()]
        toOther((other) => Object.assign(other, { sentAt }).push(bytes))
        done()
      },
      final(done) {
        toOther(hangUp)
        done()
      },
      destroy(_error, done) {
        toOther(hangUp)
        done()
      },
    })
  })
  return ends
}
