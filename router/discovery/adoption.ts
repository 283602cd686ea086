import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Audit } from '../../access/audit.js'
import type { Description } from '../../access/description.js'
import { type Devices, RESERVED_IDS } from '../../access/devices.js'
import type { Device } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { heapHasRoom, noMemory } from '../../common/heap.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { quote } from '../../common/text.js'
import { TopicTree } from '../../common/topic-tree.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { commandFilters, layered, stateFilters } from '../described/descriptions.js'
import type { Discovery } from './discovery.js'
import { type Entry, sampleOf, withoutForeign } from './entries.js'
import { ownerOf, type RevisionParts } from './revision.js'

const ADOPTING = 'announced-adoption'
const DEVICES_A_TURN = 100
const LONGEST_ID = 100

interface Parts extends RevisionParts {
  discovery: Discovery
  devices: Devices
  audit: Audit
}

/** An entry as it is offered, with all that its firmware adds. */
export interface Listed {
  entry: Entry
  description: Description
  deviceId: string | null
}

export interface Wish {
  keys?: string[]
  all?: boolean
  groups?: string[]
}

export function listedView({ entry, description, deviceId }: Listed): object {
  const { key, dialect, name = entry.idHint ?? null, model = null, topic = null } = entry
  const { controls, readings, unsupported } = description
  return { key, dialect, name, model, topic, controls, readings, unsupported, deviceId }
}

/** Offers what has been discovered, one entry for each physical device, and makes devices of it. */
export class Adoption {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Newest first. */
  async list(): Promise<Listed[]> {
    const { runtime, discovery, announced, dialects, described } = this.#parts
    await discovery.settled()
    await runtime.nodes.appliedHere()
    const rankOf = ({ key, dialect }: Entry): number =>
      described.withKey(key) ? 0 : discovery.isSecondHand(dialect) ? 2 : 1
    const ranked = announced.byKey
      .names()
      .flatMap((key) => announced.entry(key) ?? [])
      .map((entry) => ({ entry, rank: rankOf(entry) }))
      .sort((a, b) => a.rank - b.rank || (a.entry.uid < b.entry.uid ? -1 : 1))
    const claims = new Claims(this.#parts)
    const listed: Listed[] = []
    for (const { entry } of ranked) {
      const firmware = dialects.firmware(entry.dialect)
      if (!firmware || (firmware.exampleTopic && entry.topic === undefined)) continue
      const deviceId = ownerOf(described, entry)?.device.name ?? null
      const whole = (known: Partial<Description>): Description => layered(firmware, '', entry.topic ?? '', known)
      const asAnnounced = whole(entry.description)
      if (claims.isRepeat(entry, asAnnounced, deviceId)) continue
      const known = withoutForeign(entry.description, (topic) => claims.holderOf(topic, deviceId))
      const description = known === entry.description ? asAnnounced : whole(known)
      // All that it is, or all of the firmware's own commands, would be another's.
      const isOnlyForeign =
        known !== entry.description && Object.keys({ ...known.controls, ...known.readings }).length === 0
      const isInside = description.commandTopics.some((filter) => claims.holderOf(sampleOf(filter), deviceId))
      if (deviceId === null && (isOnlyForeign || isInside)) continue
      claims.add(entry, description, deviceId)
      listed.push({ entry: { ...entry, description: known }, description, deviceId })
    }
    return listed.sort((a, b) => (a.entry.uid < b.entry.uid ? 1 : -1))
  }

  /** All or none. What has been adopted already is passed over. */
  async adopt(actor: string, wish: Wish): Promise<Device[]> {
    const { runtime, devices } = this.#parts
    if ((wish.keys === undefined) === !wish.all)
      throw new Refusal('invalid_request', 'Give either "keys" or "all": true', { field: 'keys' })
    const adopted = await this.#mutex.run('', () => retryOnConflict(() => this.#commit(actor, wish)))
    await runtime.nodes.appliedEverywhere()
    for (let start = 0; start < adopted.length; start += DEVICES_A_TURN)
      await Promise.all([
        nextTurn(),
        ...adopted.slice(start, start + DEVICES_A_TURN).map((each) => devices.prepare(each)),
      ])
    return adopted
  }

  async #commit(actor: string, { keys, groups = [] }: Wish): Promise<Device[]> {
    const { runtime, principals, announced, devices, audit } = this.#parts
    // Two nodes that adopt at one moment would else make two devices of one.
    const change = new Change().put(ADOPTING, '', (await runtime.store.get(ADOPTING))?.version ?? 0)
    const listed = (await this.list()).reverse()
    const [known, wanted] = [
      new Set(listed.map(({ entry }) => entry.key)),
      keys && new Set(keys.map((key) => key.trim())),
    ]
    const unknown = [...(wanted ?? [])].find((key) => !known.has(key))
    if (unknown !== undefined)
      throw new Refusal('not_found', `Nothing with the key ${quote(unknown)} has been discovered. No device was added`)
    const chosen = listed.filter(({ entry, deviceId }) => deviceId === null && (wanted?.has(entry.key) ?? true))
    const seen = new Map(chosen.map(({ entry: { key } }) => [key, announced.entry(key)]))
    const ids = new Set<string>()
    const isTaken = (id: string): boolean =>
      ids.has(id) || principals.get(id) !== undefined || RESERVED_IDS.includes(id)
    const adopted: Device[] = []
    for (const { entry } of chosen) {
      const { key, dialect, name = null, model, topic = null, description } = entry
      if (!heapHasRoom('lasting')) throw noMemory('so many devices')
      const id = freeId(entry, isTaken)
      const described = { topic, carrier: null, key, model, known: description, overrides: {} }
      const device = devices.draft({ id, dialect, name, groups }, described)
      ids.add(id)
      adopted.push(device)
      principals.stageNew(change, id, device)
      if (adopted.length % DEVICES_A_TURN === 0) await nextTurn()
    }
    if (adopted.length === 0) return adopted
    const details = { devices: adopted.length, ids: [...ids].slice(0, 20) }
    await runtime.store.commit(audit.stage(change, { actor, action: 'device.adopt', target: 'workspace', details }))
    // More of one may have been announced meanwhile.
    await this.#parts.discovery.refresh(
      chosen.map(({ entry }) => entry.key).filter((key) => announced.entry(key) !== seen.get(key)),
    )
    return adopted
  }
}

/** What the devices, and the entries that have been listed so far, have as their own. */
class Claims {
  readonly #parts: Parts
  readonly #names = new Set<string>()
  /** By address or state topic, the dialect. */
  readonly #dialects = new Map<string, string>()
  readonly #commanded = new TopicTree<string, string>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  add(entry: Entry, description: Description, deviceId: string | null): void {
    this.#names.add(nameOf(entry, deviceId))
    for (const mark of [...entry.addresses, ...stateFilters(description)]) this.#dialects.set(mark, entry.dialect)
    if (deviceId === null)
      for (const filter of commandFilters(description)) this.#commanded.set(filter, '', entry.name ?? entry.key)
  }

  /** Whether it is a device that is listed already, or was added by hand, and has announced itself in another way too. */
  isRepeat(entry: Entry, description: Description, deviceId: string | null): boolean {
    const { discovery, described } = this.#parts
    if (this.#names.has(nameOf(entry, deviceId))) return true
    if (deviceId !== null) return false
    const isSecondHand = discovery.isSecondHand(entry.dialect)
    const isTwin = (dialect: string | undefined): boolean =>
      dialect !== undefined && discovery.isSecondHand(dialect) !== isSecondHand
    const topics = stateFilters(description)
    if ([...entry.addresses, ...topics].some((mark) => isTwin(this.#dialects.get(mark)))) return true
    return topics.some((topic) => {
      const device = isSecondHand ? described.reporterOf(topic) : undefined
      return device?.topic && !device.availability.some((each) => each.topic === topic)
    })
  }

  holderOf(topic: string, deviceId: string | null): string | undefined {
    let holder = [...this.#parts.described.commanded.idsFor(topic)].find((id) => id !== deviceId)
    if (deviceId === null) this.#commanded.match(topic, (name) => (holder ??= name))
    return holder
  }
}

function nameOf({ key, dialect, topic }: Entry, deviceId: string | null): string {
  return deviceId ?? (topic === undefined ? ` ${key}` : ` ${dialect} ${topic}`)
}

function slugOf(text: string): string {
  const plain = text.normalize('NFKD').replace(/\p{M}/gu, '').replace(/ß/g, 'ss')
  const slug = /^[A-Za-z0-9][\w.-]*$/.test(text) ? text : plain.toLowerCase().replace(/[^a-z0-9_.]+/g, '-')
  return slug
    .replace(/^[^A-Za-z0-9]+/, '')
    .slice(0, LONGEST_ID)
    .replace(/-+$/, '')
}

function freeId({ idHint, name, key }: Entry, isTaken: (id: string) => boolean): string {
  const slug = slugOf(idHint ?? name?.toLowerCase() ?? '')
  // Of a name in another script, at most some digits are left.
  const stem = /[A-Za-z]/.test(slug) || slug === (idHint ?? name) ? slug : slugOf(key)
  let id = stem
  for (let count = 2; isTaken(id); count++) id = `${stem}-${count}`
  return id
}
