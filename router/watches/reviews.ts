import type { Device, Principals } from '../../access/principals.js'
import { isSameJson, type JsonObject } from '../../common/json.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { evaluate, valueAt } from '../conditions.js'
import type { Availability } from '../described/availability.js'
import type { Activity } from '../devices/activity.js'
import type { DeviceState, Snapshot } from '../devices/device-state.js'
import type { Presence } from '../presence/presence.js'
import type { Downtime } from './downtime.js'
import { advance, type Episode, type Facts, type Step } from './episode.js'
import type { Finding, Watch } from './watch.js'
import type { WatchIndex } from './watch-index.js'

export const EPISODES = 'episode'
export const EPISODE_DUE = 'watch'

export type DeviceKey = Pick<Device, 'name' | 'uid'>

export interface StoredEpisode extends Episode {
  watchId: string
  device: DeviceKey
}

/** Why a device is looked at. */
export interface Occasion {
  /** `new` if a watch has only now come to cover it, and `takeover` if nobody may have been watching for a while. */
  cause?: 'new' | 'takeover'
  /** The fields of one reading, which then stand in for the whole state. */
  reading?: Promise<JsonObject> | JsonObject | undefined
  /** Resolves once that is stored. */
  after?: Promise<void> | undefined
  /** The watches for which it follows from a reaction. */
  echoes?: Watch[]
}

interface Sight extends Occasion {
  fields: JsonObject
  snapshot: Snapshot | undefined
  isOnline: boolean
  isKnown: boolean
}

export interface ReviewParts {
  runtime: Runtime
  principals: Principals
  presence: Presence
  availability: Availability
  activity: Activity
  state: DeviceState
}

export function episodeId(watchId: string, { uid }: DeviceKey): string {
  return `${watchId}:${uid}`
}

/** Whether a reading by itself can settle a watch's condition. */
function takesReadings({ when, clearWhen }: Watch): boolean {
  return when.condition !== undefined && (!clearWhen || clearWhen.field === when.condition.field)
}

/**
 * Brings a device's episodes up to date, in the order of what happened to it. An episode, its deadline and what its
 * owner does are one commit, checked against the episode's version, so each fires once across crashes and nodes.
 */
export class Reviews {
  readonly episodes: Table<StoredEpisode>
  readonly #parts: ReviewParts & { index: WatchIndex; downtime: Downtime }
  readonly #mutex = new KeyedMutex()

  constructor(parts: ReviewParts & { index: WatchIndex; downtime: Downtime }) {
    this.#parts = parts
    this.episodes = new Table(parts.runtime, EPISODES)
  }

  idle(): Promise<void> {
    return this.#mutex.idle()
  }

  /** It also ends the episodes of watches that are gone, or that no longer cover the device. */
  async review(device: DeviceKey, watchIds: string[], occasion: Occasion = {}): Promise<void> {
    const { index, state, presence, activity, availability } = this.#parts
    const watches = watchIds.flatMap((id) => index.byId.get(id) ?? [])
    // All is taken now, since what comes later has a turn of its own and must not be seen twice.
    const needsState = (watch: Watch): unknown =>
      occasion.reading && takesReadings(watch) ? false : watch.when.condition || watch.clearWhen
    const early = watches.some(needsState) ? state.snapshot(device.name) : undefined
    const isOnline = presence.isOnline(device.name)
    const isKnown = activity.hasBeenSeen(device.name) || availability.isKnown(device.name)
    const ready = Promise.all([early, occasion.reading, occasion.after])
    ready.catch(() => {})
    const changed = await this.#mutex.run(device.uid, async () => {
      const [taken, fields = {}] = await ready
      const isSilenceAsked = ({ id, when }: Watch): unknown =>
        when.silent && !(occasion.after && this.episodes.get(episodeId(id, device))?.phase === 'pending')
      const snapshot = taken ?? (watches.some(isSilenceAsked) ? await state.snapshot(device.name) : undefined)
      const sight = { ...occasion, fields, snapshot, isOnline, isKnown }
      return retryOnConflict(() => this.#settle(device, watchIds, sight))
    })
    // Another node may have taken a reading meanwhile, and found nothing to change.
    if (changed.length > 0) await this.review(device, changed)
  }

  /** Returns the ids of the watches whose episode has changed. */
  async #settle(key: DeviceKey, watchIds: string[], sight: Sight): Promise<string[]> {
    const { runtime, principals, index } = this.#parts
    if (runtime.nodes.refusal) throw runtime.nodes.refusal
    const device = principals.device(key.name)
    const change = new Change()
    const changed: string[] = []
    const calls: (() => Promise<void> | void)[] = []
    for (const watchId of watchIds) {
      const watch = index.byId.get(watchId)
      const old = this.episodes.get(episodeId(watchId, key))
      const isCovered = watch && device?.uid === key.uid && index.covers(watch, device)
      if (isCovered && watch.when.silent && !sight.snapshot) continue
      const facts = isCovered ? this.#factsOf(watch, device, sight) : undefined
      const gone: Step = old?.phase === 'fired' ? { next: undefined, event: 'clear' } : { next: undefined }
      const { next, event } = watch && facts ? advance(watch, old, facts) : gone
      if (next === old || !this.#stage(change, { watchId, device: { name: key.name, uid: key.uid } }, old, next))
        continue
      if (isCovered) changed.push(watchId)
      if (!watch || !event) continue
      const { since, isEcho = false } = (event === 'fire' ? next : old) as Episode
      const fields = sight.reading && takesReadings(watch) ? sight.fields : (sight.snapshot?.fields ?? {})
      const finding: Finding = { deviceId: key.name, deviceUid: key.uid, since, isEcho, value: facts?.value, fields }
      if (event === 'fire') calls.push(() => watch.onFire(change, finding))
      else if (!watch.when.online) calls.push(() => watch.onClear?.(change, finding, !isCovered))
    }
    if (change.writes.length === 0) return []
    try {
      for (const call of calls) await call()
    } catch (error) {
      change.abandon()
      throw error
    }
    await runtime.store.commit(change)
    return changed
  }

  #stage(
    change: Change,
    owner: Omit<StoredEpisode, keyof Episode>,
    old: StoredEpisode | undefined,
    episode: Episode | undefined,
  ): boolean {
    const { due } = this.#parts.runtime
    const id = episodeId(owner.watchId, owner.device)
    const next = episode && { ...episode, ...owner }
    if (isSameJson(old, next)) return false
    this.episodes.stage(change, id, next)
    if (old?.dueAt !== undefined) due.remove(change, { at: old.dueAt, kind: EPISODE_DUE, id })
    if (next?.dueAt !== undefined) due.add(change, { at: next.dueAt, kind: EPISODE_DUE, id })
    return true
  }

  #factsOf(watch: Watch, device: Device, sight: Sight): Facts {
    const { runtime, downtime } = this.#parts
    const { when, clearWhen, deviceIds, group } = watch
    const { snapshot, cause } = sight
    const isPart = sight.reading !== undefined && takesReadings(watch)
    const fields = isPart ? sight.fields : (snapshot?.fields ?? {})
    const mayClear = !clearWhen || evaluate(clearWhen, fields) === true
    const facts: Facts = { now: runtime.clock.now(), mayClear, ...downtime.current() }
    if (when.condition) {
      facts.holds = evaluate(when.condition, fields) ?? (isPart ? undefined : false)
      facts.value = valueAt(fields, when.condition.field)
      facts.isEcho = sight.echoes?.includes(watch)
    } else if (when.silent) {
      facts.heardAt = snapshot?.timeOf(when.field)
      // Of the others, many never send a reading, or never this one.
      const isNamed = deviceIds !== undefined || (group !== undefined && when.field === undefined)
      facts.isKnown = isNamed || snapshot?.has(when.field) === true
    } else {
      const isUnnoticed = cause === 'takeover' && this.episodes.get(episodeId(watch.id, device))?.dueAt === undefined
      facts.holds = !sight.isOnline
      facts.isKnown = sight.isKnown
      facts.isCutOff = isUnnoticed || downtime.isCutOff(device.name)
      facts.wasAway = cause === 'new'
    }
    return facts
  }
}
