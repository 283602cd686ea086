import type { DescribedRecord } from '../../access/description.js'
import type { Device, Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { heapHasRoom, noMemory } from '../../common/heap.js'
import { isSameJson } from '../../common/json.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { DescribedDevices } from '../described/described-devices.js'
import type { Described } from '../described/firmware.js'
import { refusalOf } from '../dialects/dialect.js'
import type { Dialects } from '../dialects/dialects.js'
import { type Announced, digestOf, partId, sizeOf } from './announced.js'
import { type Entry, entryOf, withoutForeign } from './entries.js'
import type { Announcement, Found, Part } from './found.js'
import { checkMayChange, checkTopics, cleaned, type Publisher } from './vetting.js'

/** Of all that is kept of announcements, since it is in memory. */
const MAX_BYTES = 64 * 1024 * 1024
const MAX_PARTS_PER_DEVICE = 1000

export interface Heard extends Announcement {
  dialect: string
  source: string
  publisher: Publisher | undefined
}

export interface RevisionParts {
  runtime: Runtime
  principals: Principals
  dialects: Dialects
  described: DescribedDevices
  announced: Announced
}

/** The device that an entry has become, or that was added by hand on its topic. */
export function ownerOf(described: DescribedDevices, { key, dialect, topic }: Entry | Part): Described | undefined {
  return described.withKey(key) ?? (topic === undefined ? undefined : described.withTopic(dialect, topic))
}

/** What a device takes from its entry. `isOwn` tells the devices whose command topics it may have. */
export function recordOf(
  described: DescribedDevices,
  { key, model, topic, description }: Entry,
  isOwn: (id: string) => boolean,
): Pick<DescribedRecord, 'key' | 'model' | 'topic' | 'known'> {
  const holderOf = (commandTopic: string) => [...described.commanded.idsFor(commandTopic)].find((id) => !isOwn(id))
  return { key, model, topic: topic ?? null, known: withoutForeign(description, holderOf) }
}

/** What some announcements change, in the list and in the devices that have been adopted. It is all one commit. */
export class Revision {
  readonly refusals: [Heard, Found, Refusal][] = []
  readonly #parts: RevisionParts
  /** By key and then by id: the parts of each entry that has been looked at, as they will be. */
  readonly #drafts = new Map<string, Map<string, Part>>()
  readonly #changed = new Map<string, Part | undefined>()
  /** The keys that have changed together. Among those, devices may swap their topics. */
  readonly #groups: Set<string>[] = []
  #bytes: number
  #entries: number

  constructor(parts: RevisionParts) {
    this.#parts = parts
    this.#bytes = parts.announced.bytes
    this.#entries = parts.announced.byKey.size
  }

  /** It pauses after each part, so that a long list can let others have a turn. */
  *take(heard: Heard): Generator<void> {
    const { announced, described } = this.#parts
    const { dialect, source, isAddition, found } = heard
    const group = new Set<string>()
    const ids = new Set(found.map(({ key, part }) => partId(`${dialect}:${key}`, part)))
    const keys = new Set(found.map(({ key }) => `${dialect}:${key}`))
    for (const old of isAddition ? [] : announced.bySource.of(`${dialect} ${source}`)) {
      // A device that has been adopted loses nothing by silence.
      if (ids.has(old.id) || (described.withKey(old.key) && !keys.has(old.key))) continue
      this.#trying(heard, old, () => {
        const owner = described.withKey(old.key)
        if (owner) checkMayChange(owner, heard.publisher)
        this.#put(old, undefined)
        group.add(old.key)
      })
    }
    for (const each of found) {
      this.#trying(heard, each, () => this.#add(heard, each, group))
      yield
    }
    this.#groups.push(group)
  }

  /** Has an adopted device take its entry again. */
  touch(key: string): void {
    this.#groups.push(new Set([key]))
  }

  stage(change: Change): void {
    const { announced, principals } = this.#parts
    const devices = new Map<string, Device>()
    for (const group of this.#groups) this.#followEntries(group, devices)
    for (const [id, part] of this.#changed) announced.stage(change, id, part)
    for (const [id, device] of devices) principals.stage(change, id, device)
  }

  #trying(heard: Heard, found: Found, work: () => void): void {
    try {
      work()
    } catch (error) {
      this.refusals.push([heard, found, refusalOf(error)])
    }
  }

  #add({ dialect, source, publisher }: Heard, found: Found, group: Set<string>): void {
    const { runtime, dialects, described } = this.#parts
    const key = `${dialect}:${found.key}`
    const id = partId(key, found.part)
    const siblings = this.#draftOf(key)
    const old = siblings.get(id)
    const digest = digestOf(JSON.stringify([source, found]))
    if (old?.digest === digest) return
    const part: Part = { ...cleaned(found), key, id, uid: old?.uid ?? runtime.ids.next(), dialect, source, digest }
    const owner = ownerOf(described, part)
    const firmware = dialects.firmware(dialect)
    if (firmware) checkTopics(dialects, firmware, part, publisher)
    if (owner) checkMayChange(owner, publisher)
    const { maxDiscovered } = runtime.limits
    const growth = sizeOf(part) - sizeOf(old)
    if (!owner && siblings.size === 0 && this.#entries >= maxDiscovered)
      throw new Refusal(
        'too_large',
        `${this.#entries} devices have been discovered, which is the limit (SIGNALBOX_MAX_DISCOVERED)`,
      )
    if (!old && siblings.size >= MAX_PARTS_PER_DEVICE)
      throw new Refusal('too_large', `The device has announced ${MAX_PARTS_PER_DEVICE} parts, which is the limit`)
    if (growth > 0 && this.#bytes + growth > MAX_BYTES)
      throw new Refusal('too_large', `What has been discovered takes ${MAX_BYTES} bytes, which is the limit`)
    if (growth > 0 && !heapHasRoom('lasting')) throw noMemory('another announcement')
    this.#put(part, part)
    group.add(key)
  }

  #draftOf(key: string): Map<string, Part> {
    const draft = this.#drafts.get(key) ?? new Map(this.#parts.announced.byKey.of(key).map((part) => [part.id, part]))
    this.#drafts.set(key, draft)
    return draft
  }

  #put({ id, key }: Part, part: Part | undefined): void {
    const draft = this.#draftOf(key)
    this.#bytes += sizeOf(part) - sizeOf(draft.get(id))
    this.#entries -= Math.sign(draft.size)
    if (part) draft.set(id, part)
    else draft.delete(id)
    this.#entries += Math.sign(draft.size)
    this.#changed.set(id, part)
  }

  #followEntries(keys: Set<string>, devices: Map<string, Device>): void {
    const { described } = this.#parts
    const owned = new Map<string, [Described, Entry]>()
    // By key first: one that only has a device's topic replaces it, unless that device has itself moved on.
    for (const key of [...keys].sort((a, b) => Number(!described.withKey(a)) - Number(!described.withKey(b)))) {
      const parts = [...this.#draftOf(key).values()]
      if (!parts.some((part) => ownerOf(described, part))) continue
      const entry = entryOf(parts)
      const owner = ownerOf(described, entry)
      if (owner && !owned.has(owner.device.name)) owned.set(owner.device.name, [owner, entry])
    }
    for (const [id, [{ device, firmware }, entry]] of owned) {
      const old = device.described as DescribedRecord
      if (firmware.exampleTopic && entry.topic === undefined) continue
      const taken = recordOf(described, entry, (other) => owned.has(other))
      // What its reports have taught stands until an announcement tells all.
      const { controls, readings } =
        old.topic === taken.topic && !taken.known?.isComplete && firmware.controlNamed ? (old.known ?? {}) : {}
      const known = {
        ...taken.known,
        controls: { ...controls, ...taken.known?.controls },
        readings: { ...readings, ...taken.known?.readings },
      }
      const record = { ...old, ...taken, known }
      if (!isSameJson(old, record)) devices.set(id, { ...device, described: record })
    }
  }
}
