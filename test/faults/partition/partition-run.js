import { setTimeout as sleep } from 'node:timers/promises'
import { serverProcess } from '../../support/server-process.js'
import { Commands } from '../crash/commands.js'
import { SETTINGS } from '../crash/crash-run.js'
import { Messages } from '../crash/messages.js'
import { Requests } from '../crash/requests.js'
import { seededRandom } from '../random.js'
import { Balancer } from './balancer.js'
import { startRedisSet } from './redis-set.js'
import { Revocations } from './revocations.js'
import { Stayers } from './stayers.js'

export const KINDS = ['node cut', 'master cut', 'node frozen', 'master replaced']
const LONG_ONE_IN = 3
const RETRY_MS = 100
const GIVE_UP_MS = 90_000

async function until(what, holds) {
  for (const giveUpAt = Date.now() + GIVE_UP_MS; !(await holds()); await sleep(RETRY_MS)) {
    if (Date.now() > giveUpAt) throw new Error(`Gave up waiting until ${what}`)
  }
}

/** Cuts and freezes parts of a cluster, one at a time, under the crash test's load and with its accounts. */
export class PartitionRun {
  faults = []
  /** How many of each kind there have been, and how many of those were long. */
  tally = Object.fromEntries(KINDS.map((kind) => [kind, { all: 0, long: 0 }]))
  nodes
  #t
  #options
  #plan
  #random
  #set
  #workloads
  #publishers
  #stayers
  #lastRoundAt = new Date()

  constructor(t, { seed, nodes = 3, replicas = 1, bundle }) {
    this.#t = t
    this.#options = { nodes, replicas, bundle }
    // The faults have a generator of their own, so that they follow from the seed whatever the load does.
    this.#plan = seededRandom(seed)
    this.#random = this.#plan.fork()
    const messages = new Messages(this.#random.fork())
    this.#publishers = messages.publishers
    this.#workloads = [messages, new Requests(), new Revocations(), new Commands(this.#random.fork())]
  }

  get counts() {
    return Object.assign({}, ...this.#workloads.map(({ counts }) => counts), this.#stayers?.counts)
  }

  async begin() {
    const { nodes, replicas, bundle } = this.#options
    const names = Array.from({ length: nodes }, (_, index) => `node-${index + 1}`)
    this.#set = await startRedisSet(this.#t, names)
    const settings = { ...SETTINGS, cluster: true, redisReplicas: replicas }
    this.nodes = names.map((name) =>
      Object.assign(serverProcess(this.#t, { ...settings, redisUrl: this.#set.urlFor(name) }), { name }),
    )
    await Promise.all(this.nodes.map((node) => node.start(bundle)))
    this.#stayers = new Stayers(this.nodes, this.#publishers)
    for (const workload of this.#workloads) await workload.begin?.(this.#balancer())
  }

  /** A long fault lasts until the node has been given up, or the master replaced. Resolves with what was done. */
  async round(given) {
    const plan = this.#plan
    const fault = {
      kind: plan.pick(KINDS),
      isLong: plan.below(LONG_ONE_IN) === 0,
      manner: plan.pick(['hold', 'late', 'mute', 'reset']),
      node: plan.pick(this.nodes),
      startMs: 700 + plan.below(1000),
      lastsMs: 100 + plan.below(2500),
      ...given,
    }
    await until('Redis has both replicas, and Sentinel knows them', () => this.#set.isWhole())
    await this.#untilServing()
    const since = this.#lastRoundAt
    this.#lastRoundAt = new Date()
    await this.#stayers.begin()
    const load = this.#balancer({ isPaced: true })
    const loops = this.#workloads.flatMap((workload) => workload.loops(load, { isEveryoneIn: false }))
    const work = loops.map(async (loop) => {
      while (!load.isStopped) await loop().catch(() => sleep(RETRY_MS))
    })
    try {
      await sleep(fault.startMs)
      await this.#suffer(fault, load)
      await this.#untilServing()
      await sleep(fault.startMs)
    } finally {
      load.stop()
    }
    await Promise.all(work)
    await this.#check(since)
    this.tally[fault.kind].all++
    if (fault.isLong) this.tally[fault.kind].long++
    return fault
  }

  /** Lets all that is under way end, and closes the accounts. */
  async finish() {
    for (const workload of this.#workloads) this.faults.push(...(await workload.finish(this.#balancer())))
    for (const { name, log } of this.nodes) {
      for (const { msg, err } of log.lines)
        if (err && !err.code) this.faults.push(`internal error: ${name}: ${msg}: ${err.message}`)
    }
  }

  async #suffer({ kind, isLong, manner, node, lastsMs }, load) {
    const { network, master, failOver } = this.#set
    if (kind.startsWith('master')) {
      const { name } = await master()
      const isPlanned = kind === 'master replaced'
      const isPromoted = async () => {
        const named = (await master())?.name
        // Sentinel may give a failover up, and refuses another while one is under way.
        if (isPlanned && named === name) await failOver()
        return ![undefined, name].includes(named)
      }
      if (!isPlanned) network.cut(manner, (from, to) => !from.startsWith('node') && [from, to].includes(name))
      if (isLong || isPlanned) await until('a replica is promoted', isPromoted)
      await sleep(lastsMs)
      return network.heal()
    }
    const departures = () => this.nodes.flatMap(({ log }) => log.lines).filter(({ msg }) => /has left/.test(msg)).length
    const before = departures()
    if (kind === 'node cut') network.cut(manner, (from) => from === node.name)
    else node.child.kill('SIGSTOP')
    await sleep(lastsMs / 2)
    load.abandon(node)
    if (isLong) await until('the node is given up', () => departures() > before)
    await sleep(lastsMs / 2)
    network.heal()
    node.child.kill('SIGCONT')
  }

  #untilServing() {
    const serves = async (node) => {
      if (node.child.exitCode !== null) throw new Error(`${node.name} has ended: ${node.stderr}`)
      const client = await node.connect().catch(() => undefined)
      await client?.end()
      const { body } = await node.request('GET', '/nodes')
      return client && body.filter?.(({ version }) => version).length === this.nodes.length
    }
    return until('all nodes serve', async () => (await Promise.all(this.nodes.map(serves))).every(Boolean))
  }

  async #check(since) {
    const server = this.#balancer()
    await until('the publishers have settled', async () => {
      await Promise.allSettled(this.#publishers.map((publisher) => publisher.settle(server)))
      return this.#publishers.every(({ inFlight }) => inFlight.size === 0)
    })
    this.faults.push(...(await this.#stayers.check()))
    for (const workload of this.#workloads) this.faults.push(...(await workload.check(server, { since })))
    for (const node of this.nodes) node.dropClients()
  }

  #balancer(options) {
    return new Balancer({
      nodes: this.nodes,
      random: this.#random,
      onFault: (fault) => this.faults.push(fault),
      ...options,
    })
  }
}
