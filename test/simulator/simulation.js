import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Commands } from '../faults/crash/commands.js'
import { SETTINGS } from '../faults/crash/crash-run.js'
import { Messages } from '../faults/crash/messages.js'
import { Requests } from '../faults/crash/requests.js'
import { Balancer } from '../faults/partition/balancer.js'
import { Stayers } from '../faults/partition/stayers.js'
import { seededRandom } from '../faults/random.js'
import { Connections } from './connections.js'
import { EventLoop, Process } from './event-loop.js'
import { KINDS, planFaults, suffer } from './faults.js'
import { SimulatedNode } from './node.js'
import { RedisModel } from './redis-model.js'
import { Revocations } from './revocations.js'

// A start loads these when it needs them, which would take real time.
await (await import('../../dist/platforms/platforms.js')).loadPlatforms()
await import('../../dist/persistence/redis/redis-backend.js')
await import('../../dist/cluster/open.js')

export const LOADS = ['messages', 'commands', 'rights', 'connections']

const LIMIT_MS = 600_000
const RECOVERY_MS = 30_000
const RETRY_MS = 300
const BACKLOG_BYTES = 1024 * 1024
/** A seed runs few of the load's loops, so that it is quick, and each of them meets the faults undisturbed. */
const MOST_LOOPS = 7

/** Runs one seed. Resolves with the broken promises, what was counted, and a digest of all that clients saw. */
export async function simulate(seed, { print, ...given } = {}) {
  const simulation = new Simulation(seed, print, given)
  const onRejection = (error) => simulation.faults.push(`crash: ${error.stack}`)
  process.on('unhandledRejection', onRejection)
  await simulation.run().catch((error) => simulation.faults.push(`stuck: ${print ? error.stack : error.message}`))
  process.off('unhandledRejection', onRejection)
  const { faults, counts, digest } = simulation
  return { faults, counts, digest: digest.digest('hex') }
}

class Simulation {
  faults = []
  counts = {}
  digest = createHash('sha256')
  #random
  #print
  #world
  #nodes
  #plan
  #workloads
  #publishers = []
  #hasOverflowed = false

  constructor(seed, print, { replicas }) {
    // Neighbouring seeds of such a generator begin alike.
    const random = seededRandom(createHash('sha256').update(`${seed}`).digest().readUInt32BE())
    const loop = new EventLoop(random.fork())
    const [network, slowestMs] = [random.fork(), random.pick([0.3, 3, 20])]
    const latency = () => 0.05 + (network.below(1000) / 1000) ** 3 * slowestMs
    const redisProcess = new Process(loop)
    const redis = new RedisModel({ after: (ms, callback) => redisProcess.after(ms, callback), replicationMs: latency })
    // The CA would take real time to make, and no client here speaks TLS.
    redis.data.hset('signalbox:records', 'tls/authority', Buffer.from('1:{}'))
    this.#random = random
    this.#print = print
    this.#world = { loop, redis, redisProcess, latency, random: network, trace: (line) => this.#trace(line) }

    const load = LOADS[seed % LOADS.length]
    const hasFailovers = replicas !== undefined || random.below(3) === 0
    const settings = {
      ...SETTINGS,
      redisReplicas: replicas ?? Number(hasFailovers),
      maxNodeBacklogBytes: BACKLOG_BYTES,
      maxConnections: 100,
    }
    this.#nodes = ['a', 'b', 'c'].slice(0, 2 + random.below(2)).map((name) => {
      // The accounts of commands compare the nodes' times with the devices'.
      const aheadMs = load === 'commands' ? 0 : random.pick([0, random.below(200)])
      const node = new SimulatedNode(name, this.#world, { settings, aheadMs })
      node.log.add = (line) => this.#logged(name, line)
      return node
    })
    this.#plan = planFaults(
      random,
      this.#nodes,
      KINDS.filter((kind) => hasFailovers || kind !== 'failover'),
    )
    this.#workloads = {
      messages: () => [new Messages(random.fork(), { window: 1 + random.below(6) })],
      commands: () => [new Commands(random.fork())],
      rights: () => [new Revocations(this.#nodes, random.fork())],
      connections: () => [new Connections(random.fork()), new Requests()],
    }[load]()
    this.#publishers = this.#workloads[0].publishers ?? []
    this.#trace(`${load}, on ${this.#nodes.length} nodes with ${settings.redisReplicas} replicas`)
  }

  run() {
    return this.#world.loop.run(() => this.#main(), LIMIT_MS)
  }

  async #main() {
    await this.#untilServing()
    const since = new Date(Date.now())
    for (const workload of this.#workloads) await workload.begin?.(this.#balancer())
    const stayers = this.#publishers.length > 0 ? new Stayers(this.#nodes, this.#publishers) : undefined
    await stayers?.begin()

    await this.#underLoad(async (load) => {
      const onOverflow = () => (this.#hasOverflowed = true)
      const world = { ...this.#world, nodes: this.#nodes, load, backlogBytes: BACKLOG_BYTES, onOverflow }
      await Promise.all(this.#plan.map((fault) => suffer(fault, world)))
      await this.#untilServing()
      await sleep(this.#random.below(1000))
    })

    const server = this.#balancer()
    for (const publisher of this.#publishers) await publisher.settle(server)
    // The manual says that clean sessions miss messages then.
    const missed = (await stayers?.check()) ?? []
    this.faults.push(...missed.filter((fault) => !(this.#hasOverflowed && fault.startsWith('lost'))))
    for (const workload of this.#workloads) this.faults.push(...(await workload.check(server, { since })))
    for (const workload of this.#workloads) this.faults.push(...(await workload.finish(server)))
    Object.assign(this.counts, ...this.#workloads.map(({ counts }) => counts))
    for (const { kind } of this.#plan) this.counts[kind] = (this.counts[kind] ?? 0) + 1
  }

  async #underLoad(meanwhile) {
    const load = this.#balancer({ isPaced: true, latencyMs: this.#random.pick([200, 600]), longestPauseMs: 3000 })
    const loops = this.#workloads.flatMap((workload) => workload.loops(load, { isEveryoneIn: false }))
    const chosen = loops.filter(() => this.#random.below(loops.length) < MOST_LOOPS)
    const work = chosen.map(async (loop) => {
      while (!load.isStopped) {
        await loop().catch((error) => error instanceof TypeError && this.faults.push(`test error: ${error.stack}`))
        await sleep(this.#random.below(RETRY_MS))
      }
    })
    await meanwhile(load)
    load.stop()
    await Promise.all(work)
    await sleep(RETRY_MS)
  }

  /** Starts the nodes that are down, as a supervisor would. All must recover by themselves, and soon. */
  async #untilServing() {
    const serves = async (node) => {
      if (!node.isUp && !(await node.start())) return false
      const client = await node.connect().catch(() => undefined)
      await client?.end()
      const { body } = await node.request('GET', '/nodes')
      return client && body.length === this.#nodes.length && body.every(({ version }) => version)
    }
    const giveUpAt = Date.now() + RECOVERY_MS
    for (let isWell = false; !isWell; await sleep(isWell ? 0 : 1000)) {
      if (Date.now() > giveUpAt) throw new Error('The nodes have not recovered')
      isWell = true
      for (const node of this.#nodes) isWell = (await serves(node)) && isWell
    }
    this.#trace('all nodes serve')
  }

  #balancer(options) {
    const onFault = (fault) => this.faults.push(fault)
    return new Balancer({ nodes: this.#nodes, random: this.#random, onFault, ...options })
  }

  #logged(name, { level, msg, err }) {
    if (level === 'error' && err && !err.code) this.faults.push(`internal error: ${name}: ${msg}: ${err.stack}`)
    this.#trace(`${name} logs: ${msg}`)
  }

  #trace(line) {
    const timed = `${this.#world.loop.now.toFixed(2).padStart(10)} ${line}`
    this.digest.update(timed)
    this.#print?.(timed)
  }
}
