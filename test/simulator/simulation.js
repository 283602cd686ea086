import { createHash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { Commands } from '../faults/crash/commands.js'
import { SETTINGS } from '../faults/crash/crash-run.js'
import { Messages } from '../faults/crash/messages.js'
import { Requests } from '../faults/crash/requests.js'
import { TimedCommands } from '../faults/crash/timed-commands.js'
import { Balancer } from '../faults/partition/balancer.js'
import { Stayers } from '../faults/partition/stayers.js'
import { seededRandom } from '../faults/random.js'
import { Alerts } from './alerts.js'
import { Connections } from './connections.js'
import { EventLoop } from './event-loop.js'
import { BACKLOG_BYTES, KINDS, planFaults, suffer } from './faults.js'
import { SimulatedNode } from './node.js'
import { Revocations } from './revocations.js'
import { LOW_LIMITS, SharedLimits } from './shared-limits.js'
import { Subscriptions } from './subscriptions.js'
import { newWorld } from './world.js'

export const LOADS = ['messages', 'commands', 'rights', 'connections', 'timed', 'alerts']

const LIMIT_MS = 600_000
const RECOVERY_MS = 30_000
const RETRY_MS = 300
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
    this.#random = random
    this.#print = print
    this.#world = newWorld(loop, { random: network, latency, trace: (line) => this.#trace(line) })

    const load = LOADS[seed % LOADS.length]
    const hasFailovers = replicas !== undefined || random.below(3) === 0
    const settings = {
      ...SETTINGS,
      redisReplicas: replicas ?? Number(hasFailovers),
      maxNodeBacklogBytes: BACKLOG_BYTES,
      maxConnections: 100,
      ...(load === 'rights' && LOW_LIMITS),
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
      timed: () => [new TimedCommands(random.fork(), { longestMs: 3000 })],
      alerts: () => [new Alerts(random.fork())],
      rights: () => [new Revocations(this.#nodes, random.fork()), new SharedLimits(this.#nodes)],
      connections: () => [
        new Connections(random.fork()),
        new Subscriptions(this.#nodes, random.fork()),
        new Requests(),
      ],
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
      const onFault = (fault) => this.faults.push(fault)
      const world = { ...this.#world, nodes: this.#nodes, plan: this.#plan, load, onFault }
      await Promise.all(this.#plan.map((fault) => suffer(fault, world)))
      await this.#untilServing()
      await sleep(this.#random.below(1000))
    })

    const server = this.#balancer()
    for (const publisher of this.#publishers) await publisher.settle(server)
    // The manual says that clean sessions miss messages at an overflow, and that it is logged.
    const isExcused = (fault) => this.#hasOverflowed && /^lost.* (to .* clean |after a SUBACK)/.test(fault)
    this.faults.push(...((await stayers?.check()) ?? []))
    for (const workload of this.#workloads) this.faults.push(...(await workload.check(server, { since })))
    for (const workload of this.#workloads) this.faults.push(...(await workload.finish(server)))
    await this.#compareNodes()
    this.faults = this.faults.filter((fault) => !isExcused(fault))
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

  /** At rest, what each node has in memory must come to the same. */
  async #compareNodes() {
    await sleep(1000)
    // Two nodes may hear a device in the same moment, and each keeps its own time of that.
    const exact = (key, value) => (key === 'lastSeenAt' ? value !== null : value)
    for (const path of ['/devices', '/users']) {
      const lists = await Promise.all(
        this.#nodes.map(async (node) => JSON.stringify(await node.ok('GET', path), exact)),
      )
      if (new Set(lists).size > 1)
        this.faults.push(`the nodes differ in ${path}: ${this.#print ? lists.join('\n') : ''}`)
    }
  }

  #balancer(options) {
    const onFault = (fault) => this.faults.push(fault)
    return new Balancer({ nodes: this.#nodes, random: this.#random, onFault, ...options })
  }

  #logged(name, { level, msg, err }) {
    if (level === 'error' && err && !err.code) this.faults.push(`internal error: ${name}: ${msg}: ${err.stack}`)
    this.#hasOverflowed ||= msg.includes('MAX_NODE_BACKLOG_BYTES')
    this.#trace(`${name} logs: ${msg}`)
  }

  #trace(line) {
    const timed = `${this.#world.loop.now.toFixed(2).padStart(10)} ${line}`
    this.digest.update(timed)
    this.#print?.(timed)
  }
}
