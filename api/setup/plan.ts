import type { Actor } from '../../access/actors.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { heapHasRoom, noMemory } from '../../common/heap.js'
import { isObject, isSameJson, type Json, type JsonObject, own } from '../../common/json.js'
import type { Shape } from '../../common/schema-fields.js'
import { Slices } from '../../common/slices.js'
import { quote } from '../../common/text.js'
import { checker } from '../../common/validation.js'
import { withDefaults } from '../../common/variables.js'
import { Change } from '../../persistence/change.js'
import { Rehearsal } from '../../runtime/rehearsal.js'
import type { Services } from '../api.js'
import { asInput } from '../views-as-input.js'
import { type AnyRegister, comparable, loadNamed, matched, type Named } from './names.js'
import type { Job, Resource } from './resource.js'
import { RESOURCES } from './resources.js'
import { type Difference, differences, resolved, withoutCredentials } from './secrets.js'

export interface Step {
  action: 'create' | 'change' | 'delete'
  kind: string
  name: string
  /** Of a kind that has ids beside its names. */
  id?: string | undefined
  fields?: Difference[]
  /** Made for it, and shown this once. */
  token?: string | undefined
  secret?: string | undefined
}

/** An error or a warning, and what in the file it is about. */
export interface Remark {
  section: string
  /** Of the entry. */
  index?: number | undefined
  field?: string | undefined
  code?: string
  message: string
}

interface Section {
  resource: Resource
  register: AnyRegister
  /** The records as they will be, by name, with their places in the file. */
  rows: Map<string, { row: unknown; index?: number }>
  doomed: Named[]
}

interface Item {
  index: number
  name: string
  entry: JsonObject
  old: Named | undefined
}

const CHECKERS = new Map(RESOURCES.map((each) => [each, checker(each.schema)]))

/** Works out one change that makes the server match a file. It stores nothing. */
export class Plan {
  readonly change = new Change()
  readonly steps: Step[] = []
  readonly errors: Remark[] = []
  readonly warnings: Remark[] = []
  /** The variables that are not set, and whose stored secrets stay. */
  readonly kept = new Set<string>()
  readonly afterCommit: (() => Promise<void> | undefined)[] = []
  unchanged = 0
  readonly #services: Services
  readonly #job: Job
  readonly #rehearsal = new Rehearsal()
  readonly #slices = new Slices()
  #revealed: Pick<Step, 'token' | 'secret'> = {}

  constructor(services: Services, actor: Actor) {
    this.#services = services
    const reveal = (credential: object): void => void Object.assign(this.#revealed, credential)
    this.#job = { actor: { ...actor, plansAhead: true }, change: this.change, reveal }
  }

  /** Only the sections that the file has are pruned. */
  async make(setup: JsonObject, prune: boolean): Promise<void> {
    const names = RESOURCES.map(({ section }) => section)
    for (const section of Object.keys(setup).filter((each) => !names.includes(each))) {
      const message = `${quote(section)} is not a section; the sections are ${names.join(', ')}`
      this.errors.push({ section, code: 'invalid_request', message })
    }
    const sections: Section[] = []
    for (const resource of RESOURCES) sections.push(await this.#take(resource, own(setup, resource.section), prune))
    if (this.errors.length === 0) for (const section of sections) await this.#removeDoomed(section)
    if (this.errors.length === 0) for (const section of sections) await this.#warn(section)
  }

  async #take(resource: Resource, given: Json | undefined, prune: boolean): Promise<Section> {
    // After an error, whatever refers to that entry would seem to be at fault too.
    const isSound = this.errors.length === 0
    const register = resource.open(this.#services) as AnyRegister
    const all = await loadNamed(resource, register)
    const rows = new Map(all.filter(({ isListed }) => isListed).map(({ name, row }) => [name, { row }]))
    const section: Section = { resource, register, rows, doomed: [] }
    if (given === undefined) return section
    const { items, found } = await this.#read(section, given, all)
    if (!isSound) return section
    const others = all.filter((each) => each.isListed && !found.has(each))
    if (prune) section.doomed = others
    else if (register.idOf) this.#warnOfNamesakes(section, items, others)
    if (!resource.isRemovedLast) await this.#removeDoomed(section)
    await this.#putAll(section, items)
    this.#rehearsal.run(() => register.finish?.(this.#job))
    return section
  }

  /** The entries that are well formed, and the records that any entry names. */
  async #read(
    { resource, register }: Section,
    given: Json,
    all: Named[],
  ): Promise<{ items: Item[]; found: Set<Named> }> {
    const { section, kind, key, schema } = resource
    if (key && given !== null && !Array.isArray(given)) {
      const message = `"${section}" must be a list, whose entries each start with "- "`
      this.errors.push({ section, code: 'invalid_request', message })
      return { items: [], found: new Set(all) }
    }
    const entries = given === null ? [] : key ? (given as Json[]) : [given]
    const names = entries.map((entry) => {
      const name = key ? isObject(entry) && own(entry, key) : section
      return typeof name === 'string' ? comparable(withDefaults(name), register) : undefined
    })
    const olds = matched(new Set(names.filter((name) => name !== undefined)), all, register, key)
    const seen = new Set<string>()
    const items: Item[] = []
    for (const [index, raw] of entries.entries()) {
      const name = names[index]
      const old = name === undefined ? undefined : olds.get(name)
      const refusal = await this.#attempt(() => {
        if (!isObject(raw))
          throw new Refusal('invalid_request', `An entry of "${section}" must have fields, and is ${quote(raw)}`)
        if (name !== undefined && seen.size === seen.add(name).size)
          throw new Refusal('invalid_request', `The file has the ${kind} ${quote(name)} twice`, { field: key })
        const meant = resolved(asInput(section, raw, old?.entry), schema as Shape, old?.entry, (name) =>
          this.kept.add(name),
        )
        const entry = CHECKERS.get(resource)?.(meant) as JsonObject
        if (!name) throw new Refusal('invalid_request', `"${key}" is empty`, { field: key })
        items.push({ index, name, old, entry: key ? { ...entry, [key]: old?.entry[key] ?? name } : entry })
      })
      if (refusal) this.errors.push(remarkOf(resource, index, refusal))
    }
    return { items, found: new Set(olds.values()) }
  }

  /** Else one that was added twice would go on acting twice, while the file seems to match. */
  #warnOfNamesakes({ resource: { section, kind, key = '' }, register }: Section, items: Item[], others: Named[]): void {
    const places = new Map(items.map(({ name, index }) => [name, index]))
    for (const { name, entry } of others) {
      const index = places.get(comparable(String(entry[key]), register))
      const message = `The server has a second ${kind} of this name, ${quote(name)}. It stays until it is pruned`
      if (index !== undefined) this.warnings.push({ section, index, message })
    }
  }

  /** An entry may need a later one, as a device does its carrier, so those that fail are tried again. */
  async #putAll(section: Section, items: Item[]): Promise<void> {
    const { resource, register } = section
    if (register.prepare) for (const { entry, old } of items) await register.prepare(entry, old?.row)
    for (let rest = items; rest.length > 0; ) {
      const failed: [Item, Refusal][] = []
      for (const item of rest) {
        const refusal = await this.#attempt(() => this.#put(section, item))
        if (refusal) failed.push([item, refusal])
      }
      if (failed.length < rest.length) rest = failed.map(([item]) => item)
      else {
        for (const [{ index }, refusal] of failed) this.errors.push(remarkOf(resource, index, refusal))
        return
      }
    }
  }

  #put({ resource: { kind, schema }, register, rows }: Section, { index, name, entry, old }: Item): void {
    this.#revealed = {}
    // What is as an export gives it is not checked again: an earlier release may have allowed more.
    const isAsStored = old && isSameJson(entry, withoutCredentials(old.entry, schema as Shape))
    if (!isAsStored) this.#checkSize(entry)
    const row = isAsStored ? old.row : register.draft(entry, old?.row, this.#job)
    const fields = old && !isAsStored ? differences(old.entry, register.entryOf(row), schema as Shape) : []
    const isSame = old && fields.length === 0
    if (old) rows.delete(old.name)
    rows.set(name, { row: isSame ? old.row : row, index })
    if (isSame) {
      this.unchanged++
      return
    }
    register.stage(row, old?.row, this.#job)
    const id = register.idOf?.(row)
    this.steps.push({ action: old ? 'change' : 'create', kind, name, id, ...(old && { fields }), ...this.#revealed })
    if (register.afterCommit) this.afterCommit.push(() => register.afterCommit?.(row, old?.row))
  }

  /** A file may hold nothing that its own route would refuse. */
  #checkSize(entry: JsonObject): void {
    const { maxRequestBytes } = this.#services.runtime.limits
    if (Buffer.byteLength(JSON.stringify(entry)) > maxRequestBytes)
      throw new Refusal('too_large', `The entry is over ${maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`)
  }

  async #removeDoomed({ resource: { section, kind }, register, rows, doomed }: Section): Promise<void> {
    for (const { name, row } of doomed.splice(0)) {
      const refusal = await this.#attempt(() => {
        const reason = register.reasonToStay?.(row, this.#job)
        if (reason) this.warnings.push({ section, message: `The ${kind} ${quote(name)}: ${reason}` })
        else {
          register.remove(row, this.#job)
          rows.delete(name)
          this.steps.push({ action: 'delete', kind, name, id: register.idOf?.(row) })
        }
      })
      if (refusal)
        this.errors.push({
          section,
          code: refusal.code,
          message: `The ${kind} ${quote(name)} cannot be deleted: ${refusal.message}`,
        })
    }
  }

  async #warn({ resource: { section, kind }, register: { warningOf }, rows }: Section): Promise<void> {
    if (!warningOf) return
    for (const [name, { row, index }] of rows) {
      let warning: string | undefined
      const refusal = await this.#attempt(() => {
        warning = warningOf(row)
      })
      const text = refusal ? `It cannot run as things stand. ${refusal.message}` : warning
      if (text) this.warnings.push({ section, index, message: `The ${kind} ${quote(name)}: ${text}` })
    }
  }

  async #attempt(work: () => void): Promise<Refusal | undefined> {
    if (this.#slices.isOver) {
      await this.#slices.next()
      if (!heapHasRoom(this.steps.length > 0 ? 'lasting' : 'passing'))
        throw noMemory('this file, so nothing was changed')
    }
    try {
      this.#rehearsal.run(work)
      return undefined
    } catch (error) {
      if (!isRefusal(error) || error.status >= 500) throw error
      return error
    }
  }
}

function remarkOf({ section, key }: Resource, index: number, { code, message, details }: Refusal): Remark {
  return { section, index: key ? index : undefined, field: details?.field as string | undefined, code, message }
}
