import type { Device } from '../../access/principals.js'
import type { Watch } from './watch.js'

const EVERY_DEVICE = 'all'
/** No first level of a field has a dot. */
const ANY_FIELD = '.'
const NONE: ReadonlySet<Watch> = new Set()

interface Bucket {
  watches: Set<Watch>
  byField: Map<string, Set<Watch>>
}

function firstLevel(field: string): string {
  const dot = field.indexOf('.')
  return dot === -1 ? field : field.slice(0, dot)
}

function targetsOf({ deviceIds, group }: Watch): string[] {
  return deviceIds?.map((id) => `device ${id}`) ?? [group === undefined ? EVERY_DEVICE : `group ${group}`]
}

function fieldsOf({ when, clearWhen }: Watch): string[] {
  const named = [when.condition?.field, when.field, clearWhen?.field].flatMap((field) => field ?? []).map(firstLevel)
  return when.silent && when.field === undefined ? [ANY_FIELD] : named
}

/** Watches by device, group and field, so that a reading meets only those that concern it. */
export class WatchIndex {
  readonly byId = new Map<string, Watch>()
  readonly #buckets = new Map<string, Bucket>()

  add(watch: Watch): void {
    this.remove(watch.id)
    this.byId.set(watch.id, watch)
    for (const target of targetsOf(watch)) {
      const bucket: Bucket = this.#buckets.get(target) ?? { watches: new Set(), byField: new Map() }
      this.#buckets.set(target, bucket)
      bucket.watches.add(watch)
      for (const field of fieldsOf(watch))
        bucket.byField.set(field, (bucket.byField.get(field) ?? new Set()).add(watch))
    }
  }

  remove(id: string): void {
    const watch = this.byId.get(id)
    if (!watch) return
    this.byId.delete(id)
    for (const target of targetsOf(watch)) {
      const bucket = this.#buckets.get(target)
      for (const field of fieldsOf(watch)) {
        bucket?.byField.get(field)?.delete(watch)
        if (bucket?.byField.get(field)?.size === 0) bucket.byField.delete(field)
      }
      bucket?.watches.delete(watch)
      if (bucket?.watches.size === 0) this.#buckets.delete(target)
    }
  }

  covering(device: Device): Watch[] {
    return this.#bucketsOf(device).flatMap(({ watches }) => [...watches])
  }

  covers(watch: Watch, device: Device): boolean {
    return this.#bucketsOf(device).some(({ watches }) => watches.has(watch))
  }

  concernedBy(device: Device, fields: () => string[]): Watch[] {
    const buckets = this.#bucketsOf(device)
    if (buckets.length === 0) return []
    const found = new Set<Watch>()
    for (const field of [ANY_FIELD, ...fields().map(firstLevel)])
      for (const { byField } of buckets) for (const watch of byField.get(field) ?? NONE) found.add(watch)
    return [...found]
  }

  #bucketsOf({ name, groups }: Device): Bucket[] {
    if (this.#buckets.size === 0) return []
    const targets = [EVERY_DEVICE, `device ${name}`, ...groups.map((group) => `group ${group}`)]
    return targets.flatMap((target) => this.#buckets.get(target) ?? [])
  }
}
