import { messageOf } from '../common/errors.js'
import { isObject, type Json, type JsonObject, own, setOwn } from '../common/json.js'
import { quote } from '../common/text.js'
import type { Pins } from './board/pins.js'
import type { Display } from './display/display.js'
import { type DisplayState, readSettings } from './display/settings.js'
import type { StateFolder } from './state-folder.js'
import { readBoolean, Unfit } from './values.js'

const FILE = 'desired.json'
const SECTIONS = ['pins', 'display'] as const

/** One value of the shadow's desired state. */
interface DesiredValue {
  section: (typeof SECTIONS)[number]
  key: string
  value: Json
  /** When the server stored it. With the value, it tells this write from a later one. */
  stamp: Json
  isApplied?: boolean
}

interface Parts {
  pins: Pins
  display: Display | undefined
  folder: StateFolder
  log(line: string): void
}

/**
 * Applies each desired value once. They are remembered until the server confirms that they are cleared: if that is
 * lost with the connection, they would come again and undo a newer command.
 */
export class DesiredState {
  readonly #parts: Parts
  #standing: DesiredValue[] = []
  #saved = '[]'

  constructor(parts: Parts) {
    this.#parts = parts
  }

  open(): void {
    try {
      this.#saved = this.#parts.folder.read(FILE) || '[]'
      this.#standing = JSON.parse(this.#saved).filter(isObject)
    } catch (error) {
      this.#parts.log(`Ignored ${this.#parts.folder.pathOf(FILE)}: ${messageOf(error)}`)
    }
  }

  /** Takes the whole desired state, in which only what has not been applied yet is news. */
  takeAll(desired: Json | undefined, metadata: Json | undefined): void {
    const applied = new Set(this.#standing.filter(({ isApplied }) => isApplied).map(markOf))
    this.#standing = valuesIn(desired, metadata).map((entry) => ({ ...entry, isApplied: applied.has(markOf(entry)) }))
    this.#apply(this.#standing.filter(({ isApplied }) => !isApplied))
  }

  /** Takes one update's desired state, in which `null` withdraws. */
  takeUpdate(desired: Json, metadata: Json | undefined): void {
    this.#standing = this.#standing.filter(({ section, key }) => {
      const changes = isObject(desired) ? own(desired, section) : null
      return changes === undefined || (isObject(changes) && own(changes, key) === undefined)
    })
    const fresh = valuesIn(desired, metadata)
    this.#standing.push(...fresh)
    this.#apply(fresh)
  }

  /** The update that clears what was applied. What could not be stays, and shows in the delta. */
  get clearing(): JsonObject | undefined {
    const patch: JsonObject = {}
    for (const name of SECTIONS) {
      const entries = this.#standing.filter(({ section }) => section === name)
      const applied = entries.filter(({ isApplied }) => isApplied)
      if (applied.length === 0) continue
      const keys: JsonObject = {}
      for (const { key } of applied) setOwn(keys, key, null)
      patch[name] = applied.length === entries.length ? null : keys
    }
    return Object.keys(patch).length > 0 ? patch : undefined
  }

  #apply(entries: DesiredValue[]): void {
    const { pins, display } = this.#parts
    const changes: Partial<DisplayState> = {}
    const forDisplay: DesiredValue[] = []
    for (const entry of entries) {
      const { section, key, value } = entry
      this.#attempt(`${section}.${key}`, () => {
        if (section === 'pins') {
          pins.write(pins.named(key), readBoolean(value, 'it'))
          entry.isApplied = true
          return
        }
        const change = key === 'open' ? { open: readBoolean(value, 'it') } : readSettings({ [key]: value })
        if (!display || Object.keys(change).length === 0) throw new Unfit('this board has no such setting')
        Object.assign(changes, change)
        forDisplay.push(entry)
      })
    }
    if (forDisplay.length > 0) {
      this.#attempt('display', () => {
        display?.set({ ...(changes.say !== undefined && { open: true }), ...changes })
        for (const entry of forDisplay) entry.isApplied = true
      })
    }
    this.#save()
  }

  #attempt(what: string, apply: () => void): void {
    try {
      apply()
    } catch (error) {
      this.#parts.log(`Did not apply the desired ${quote(what)}: ${messageOf(error)}`)
    }
  }

  #save(): void {
    const text = JSON.stringify(this.#standing.filter(({ isApplied }) => isApplied))
    try {
      if (text !== this.#saved) this.#parts.folder.replace(FILE, text)
      this.#saved = text
    } catch (error) {
      this.#parts.log(`Could not record the desired state in --state-dir: ${messageOf(error)}`)
    }
  }
}

function valuesIn(desired: Json | undefined, metadata: Json | undefined): DesiredValue[] {
  return SECTIONS.flatMap((section) => {
    const stamps = objectAt(metadata, section)
    return Object.entries(objectAt(desired, section))
      .filter(([, value]) => value !== null)
      .map(([key, value]) => ({ section, key, value, stamp: own(stamps, key) ?? null }))
  })
}

function markOf({ section, key, value, stamp }: DesiredValue): string {
  return JSON.stringify([section, key, value, stamp])
}

export function objectAt(parent: Json | undefined, key: string): JsonObject {
  const child = isObject(parent) ? own(parent, key) : undefined
  return isObject(child) ? child : {}
}
