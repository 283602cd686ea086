import { createHash } from 'node:crypto'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { type Entry, entryOf } from './entries.js'
import type { Part } from './found.js'

/** Not by its source: a device that has moved to another gateway, or base topic, is still the one device. */
export function partId(key: string, part = ''): string {
  return digestOf(`${key}\0${part}`)
}

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 32)
}

export function sizeOf(part: Part | undefined): number {
  return part ? JSON.stringify(part).length : 0
}

/** Parts, by something that several may have in common. */
class Groups {
  readonly #groups = new Map<string, Map<string, Part>>()
  readonly #nameOf: (part: Part) => string

  constructor(nameOf: (part: Part) => string) {
    this.#nameOf = nameOf
  }

  get size(): number {
    return this.#groups.size
  }

  names(): string[] {
    return [...this.#groups.keys()]
  }

  of(name: string): Part[] {
    return [...(this.#groups.get(name)?.values() ?? [])]
  }

  replace(part: Part | undefined, old: Part | undefined): void {
    const group = old && this.#groups.get(this.#nameOf(old))
    if (old && group?.delete(old.id) && group.size === 0) this.#groups.delete(this.#nameOf(old))
    if (!part) return
    const name = this.#nameOf(part)
    this.#groups.set(name, (this.#groups.get(name) ?? new Map<string, Part>()).set(part.id, part))
  }
}

/** All that has been announced. */
export class Announced extends Table<Part> {
  readonly byKey = new Groups(({ key }) => key)
  readonly bySource = new Groups(({ dialect, source }) => `${dialect} ${source}`)
  readonly byTopic = new Groups(({ dialect, topic }) => `${dialect} ${topic ?? ''}`)
  bytes = 0
  readonly #entries = new Map<string, Entry>()

  constructor(runtime: Runtime) {
    super(runtime, 'announced')
    this.changed.listen((part, old) => {
      for (const groups of [this.byKey, this.bySource, this.byTopic]) groups.replace(part, old)
      this.bytes += sizeOf(part) - sizeOf(old)
      this.#entries.delete((part ?? old)?.key ?? '')
    })
  }

  entry(key: string): Entry | undefined {
    const known = this.#entries.get(key)
    if (known) return known
    const parts = this.byKey.of(key)
    if (parts.length > 0) this.#entries.set(key, entryOf(parts))
    return this.#entries.get(key)
  }
}
