import type { Device } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { isRefusal } from '../../common/errors.js'
import { isSameJson } from '../../common/json.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Report } from '../devices/device-state.js'
import { Downtime } from './downtime.js'
import { type DeviceKey, EPISODE_DUE, type Occasion, type ReviewParts, Reviews } from './reviews.js'
import type { Watch } from './watch.js'
import { WatchIndex } from './watch-index.js'

const TAKEOVER_DUE = 'watch-takeover'
/** Enough to share flushes. */
const REVIEWS_AT_ONCE = 200

type Parts = ReviewParts & { broker: BrokerPort }
type Job = [device: DeviceKey, watchIds: string[]]

const idsOf = (watches: Watch[]): string[] => watches.map(({ id }) => id)

/**
 * The one way to watch devices over time. A reading is judged by the node that takes it, and all else by the leader.
 * Owners set their watches before this starts, since an episode that has none is removed.
 */
export class Watches {
  readonly #parts: Parts
  readonly #index = new WatchIndex()
  readonly #downtime: Downtime
  readonly #reviews: Reviews
  /** The ids of the watches that are about silence or presence. */
  readonly #ofAbsence = new Set<string>()
  readonly #underWay = new Set<Promise<void>>()
  #isRunning = false

  constructor(parts: Parts) {
    this.#parts = parts
    this.#downtime = new Downtime({ ...parts, isNeeded: () => this.#ofAbsence.size > 0 })
    this.#reviews = new Reviews({ ...parts, index: this.#index, downtime: this.#downtime })
  }

  async start(): Promise<void> {
    const { runtime, principals, presence, state } = this.#parts
    const { due, nodes, store } = runtime
    await this.#reviews.episodes.start()
    await this.#downtime.start()
    this.#isRunning = true
    due.handlers.set(EPISODE_DUE, (entry) => this.#onDeadline(entry))
    due.handlers.set(TAKEOVER_DUE, (entry) => this.#takeOver(entry))
    state.onReport = (report) => this.#onReport(report)
    presence.changed.listen((id) => {
      if (this.#ofAbsence.size === 0) return
      this.#downtime.notePresence(id, presence.isOnline(id))
      this.#onPresence(id)
    })
    this.#downtime.blamed.listen((ids) => {
      for (const id of ids) this.#onPresence(id)
    })
    principals.changed.listen((row, old) =>
      this.#onDevice(row?.kind === 'device' ? row : undefined, old?.kind === 'device' ? old : undefined),
    )
    const planTakeover = (): void => {
      if (!this.#isRunning || this.#index.byId.size + this.#reviews.episodes.ids().length === 0) return
      const entry = { at: runtime.clock.now(), kind: TAKEOVER_DUE, id: runtime.ids.next() }
      store.commitInBackground(due.add(new Change(), entry))
    }
    nodes.changed.listen(() => nodes.isLeader && planTakeover())
    store.recovery.onRepair(planTakeover)
    planTakeover()
    await store.settled()
  }

  async stop(): Promise<void> {
    this.#isRunning = false
    await Promise.all(this.#underWay)
    await this.#reviews.idle()
    await this.#downtime.stop()
  }

  /** Adds a watch, or replaces the one of its id and keeps its episodes. */
  set(watch: Watch): void {
    const old = this.#index.byId.get(watch.id)
    this.#index.add(watch)
    if (!watch.when.condition) this.#ofAbsence.add(watch.id)
    if (!this.#isInCharge) return
    this.#downtime.beat()
    const devices = new Set([watch, old].flatMap((each) => (each ? this.#devicesOf(each) : [])))
    const jobs = Array.from(devices, (device): Job => [device, [watch.id]])
    void this.#inBackground(this.#reviewEach(jobs, { cause: 'new' }))
  }

  /** Its episodes go with it, and its owner is not told of that. */
  remove(id: string): void {
    this.#index.remove(id)
    this.#ofAbsence.delete(id)
    if (!this.#isInCharge) return
    const removeEpisodes = async (): Promise<void> => {
      // One may be on its way to the store.
      await this.#parts.runtime.store.settled()
      const own = this.#reviews.episodes.all().filter(({ watchId }) => watchId === id)
      await this.#reviewEach(own.map(({ device }) => [device, [id]]))
    }
    void this.#inBackground(removeEpisodes())
  }

  get #isInCharge(): boolean {
    const { isLeader, runsDeadlines, refusal } = this.#parts.runtime.nodes
    return this.#isRunning && !refusal && (isLeader || runsDeadlines)
  }

  #devicesOf({ deviceIds, group }: Watch): Device[] {
    const { principals } = this.#parts
    if (deviceIds) return deviceIds.flatMap((id) => principals.device(id) ?? [])
    const devices = principals.all().filter((row) => row.kind === 'device')
    return group === undefined ? devices : devices.filter(({ groups }) => groups.includes(group))
  }

  #onReport({ device, names, read, stored, isQuiet }: Report): Promise<void> | undefined {
    const watches = this.#index.concernedBy(device, names)
    if (watches.length === 0 || !this.#isRunning) return undefined
    const echoes = watches.filter((watch) => isQuiet || watch.isEcho?.(device.name))
    return this.#inBackground(this.#reviews.review(device, idsOf(watches), { reading: read(), after: stored, echoes }))
  }

  #onPresence(id: string): void {
    const device = this.#isInCharge && this.#parts.principals.device(id)
    const watches = device ? this.#index.covering(device).filter(({ when }) => when.offline || when.online) : []
    if (device && watches.length > 0) void this.#inBackground(this.#reviews.review(device, idsOf(watches)))
  }

  #onDevice(device: Device | undefined, old: Device | undefined): void {
    if (!this.#isInCharge || (device?.uid === old?.uid && isSameJson(device?.groups, old?.groups))) return
    const jobs = [old, device].flatMap((each): Job[] => (each ? [[each, idsOf(this.#index.covering(each))]] : []))
    void this.#inBackground(this.#reviewEach(jobs, { cause: 'new' }))
  }

  async #onDeadline(entry: Due): Promise<void> {
    const { store, due, nodes } = this.#parts.runtime
    await nodes.appliedHere()
    const episode = this.#reviews.episodes.get(entry.id)
    if (episode?.dueAt === entry.at) return this.#reviews.review(episode.device, [episode.watchId])
    // Whatever moves a deadline removes its entry, so this is for a record that was lost.
    if (!nodes.refusal) await store.commit(due.remove(new Change(), entry))
  }

  /** After a start, an outage or a change of nodes: makes up for whatever nobody saw. */
  async #takeOver(entry: Due): Promise<void> {
    const { runtime, principals } = this.#parts
    await runtime.nodes.appliedHere()
    const jobs = new Map<string, [DeviceKey, Set<string>]>()
    const add = (device: DeviceKey, watchId: string): void => {
      jobs.set(device.uid, [device, (jobs.get(device.uid)?.[1] ?? new Set<string>()).add(watchId)])
    }
    for (const row of principals.all())
      if (row.kind === 'device') for (const { id } of this.#index.covering(row)) add(row, id)
    for (const { device, watchId } of this.#reviews.episodes.all()) add(device, watchId)
    const all = Array.from(jobs.values(), ([device, ids]): Job => [device, [...ids]])
    await this.#reviewEach(all, { cause: 'takeover' })
    await runtime.store.commit(runtime.due.remove(new Change(), entry))
  }

  async #reviewEach(jobs: Job[], occasion?: Occasion): Promise<void> {
    for (let start = 0; start < jobs.length && this.#isRunning; start += REVIEWS_AT_ONCE) {
      if (start > 0) await new Promise(setImmediate)
      const some = jobs.slice(start, start + REVIEWS_AT_ONCE).filter(([, ids]) => ids.length > 0)
      await Promise.all(some.map(([device, ids]) => this.#reviews.review(device, ids, occasion)))
    }
  }

  /** What an outage keeps from being stored is made up for when that ends. */
  #inBackground(work: Promise<void>): Promise<void> {
    const done: Promise<void> = work
      .catch((err) => {
        if (!isRefusal(err, 'store_unavailable')) this.#parts.runtime.log.error({ err }, 'A watch could not be judged')
      })
      .then(() => void this.#underWay.delete(done))
    this.#underWay.add(done)
    return done
  }
}
