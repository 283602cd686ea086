import { setTimeout as sleep } from 'node:timers/promises'
import { serverProcess } from '../../support/server-process.js'
import { seededRandom } from '../random.js'
import { Commands } from './commands.js'
import { Messages } from './messages.js'
import { Meter } from './meter.js'
import { Requests } from './requests.js'
import { restoreFrom, saveBackup } from './restore.js'
import { TimedCommands } from './timed-commands.js'

/** A round is measured in work and not in time, so that it does as much on a busy machine. */
const MOST_REQUESTS = 100
/** Timed commands follow one another, and each takes as long as many other requests. */
const TIMED_ORDER_WEIGHT = 20
const STALLED_AFTER_MS = 120_000
/** What a limit drops would look like a loss. */
export const SETTINGS = {
  maxQueuedMessages: 10_000_000,
  maxQueuedBytes: '1GiB',
  maxOpenCommands: 100_000,
  commandRate: 0,
}

/**
 * Kills one server again and again under load, on the same data, and keeps the accounts of what it acknowledged.
 *
 * A workload has `counts`, and `loops`, functions that run until the kill. Its `check` follows each restart and looks only at what
 * is new, its `finish` looks at everything, and both return faults. It may have a `begin` and a `restored`.
 */
export class CrashRun {
  faults = []
  #random
  #disk
  #bundle
  #isCached = false
  #workloads
  #launchedAt
  #restores = 0

  /** With a `disk`, a `VolatileDisk`, each kill is a power cut. A `bundle` from `bundleServer` starts faster. */
  constructor(t, { seed, settings, disk, bundle, isTimedOnly = false }) {
    this.#bundle = bundle
    this.server = serverProcess(t, { ...SETTINGS, ...settings })
    this.#disk = disk
    this.#random = seededRandom(seed)
    const others = [
      new Messages(this.#random.fork()),
      new Requests(),
      new Commands(this.#random.fork()),
      new Meter({ needsSync: disk !== undefined }),
    ]
    this.#workloads = [...(isTimedOnly ? [] : others), new TimedCommands(this.#random.fork())]
  }

  /** How much was acknowledged, by kind. */
  get counts() {
    return Object.assign({ restores: this.#restores }, ...this.#workloads.map(({ counts }) => counts))
  }

  async begin() {
    await this.#start()
    for (const workload of this.#workloads) await workload.begin?.(this.server)
  }

  /** The kill may fall anywhere from the logins and the backlog to steady load, or else once `until(counts)` holds. */
  async loadAndKill({ until } = {}) {
    let isKilled = false
    let hasBrokenDown = false
    const work = this.#workloads
      .flatMap((workload) => workload.loops(this.server, { isEveryoneIn: until !== undefined }))
      .map(async (loop) => {
        const cause = await loop().catch((error) => error.message)
        if (isKilled) return
        hasBrokenDown = true
        this.faults.push(`ended before the kill: ${cause ?? 'a connection'}`)
      })
    const isEnough = until ?? this.#randomGoal()
    const stalledAt = Date.now() + STALLED_AFTER_MS
    while (!isEnough(this.counts) && !hasBrokenDown && Date.now() < stalledAt) await sleep(3)
    if (Date.now() >= stalledAt) this.faults.push(`stalled: at ${JSON.stringify(this.counts)}`)
    if (!hasBrokenDown) await this.#cacheCode()
    await sleep(this.#random.below(20))
    isKilled = true
    this.server.child.kill('SIGKILL')
    // What is still in the sockets was promised too, so the clients read to the end.
    await Promise.all([this.server.exited, ...work])
    await this.kill()
  }

  async kill() {
    await this.server.kill()
    this.#disk?.cutPower(this.server, this.#random.below(2) === 0 ? this.#random : undefined)
  }

  /** Restarts with the store's syncs left out. What `begin` has set up is on the disk by then. */
  async stopSyncing() {
    await this.kill()
    this.#disk.skipsSyncs = true
    await this.#start()
  }

  /** Looks before any new load could cover a loss. */
  async restartAndCheck() {
    const since = this.#launchedAt
    await this.#start()
    this.#add(await Promise.all(this.#workloads.map((workload) => workload.check(this.server, { since }))))
  }

  /** Between two rounds, so the backup has the full queues and the open commands that the last kill left. */
  async backUpAndRestore({ resume }) {
    const file = await saveBackup(this.server)
    const { id } = await this.server.addDevice('newer-than-the-backup')
    await this.kill()
    const report = await restoreFrom(file, this.server, { resume })
    for (const workload of this.#workloads) workload.restored?.(report)
    this.#restores++
    await this.restartAndCheck()
    if ((await this.server.request('GET', `/devices/${id}`)).status !== 404) this.faults.push(`not restored: ${id}`)
  }

  /** Lets all that is under way end, and closes the accounts. */
  async finish() {
    for (const workload of this.#workloads) this.#add(await workload.finish(this.server))
  }

  #start() {
    this.#launchedAt = new Date()
    const [bundle, disk] = [this.#bundle, this.#disk?.launchOptions(this.server)]
    return this.server.start({ ...disk, ...bundle, env: { ...disk?.env, ...bundle?.env } })
  }

  async #cacheCode() {
    if (!this.#bundle || this.#isCached || (this.counts.completed ?? this.counts.timed) === 0) return
    this.#isCached = true
    this.server.child.kill('SIGUSR2')
    await Promise.race([this.server.log.seen(/Saved the code cache/), this.server.exited])
  }

  #randomGoal() {
    const requestsIn = ({ commands, shadowUpdates, devices, timedOrders }) =>
      commands === undefined ? timedOrders * TIMED_ORDER_WEIGHT : commands + shadowUpdates + devices
    const goal = requestsIn(this.counts) + (this.#random.below(10) === 0 ? 0 : this.#random.below(MOST_REQUESTS))
    return (counts) => requestsIn(counts) >= goal
  }

  #add(faults) {
    this.faults = this.faults.concat(faults.flat())
  }
}
