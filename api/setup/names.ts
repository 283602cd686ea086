import { hash } from 'node:crypto'
import type { JsonObject } from '../../common/json.js'
import { Slices } from '../../common/slices.js'
import type { Register, Resource } from './resource.js'

const LONGEST_STEM = 190

export interface Named {
  /** As an export gives it. */
  name: string
  row: unknown
  entry: JsonObject
  isListed: boolean
  /** A name that only this record can have, whatever becomes of its namesakes. */
  alias?: string
}

export type AnyRegister = Register<JsonObject, unknown>

/** Spaces around a name do not count, nor how the accents of a free one were typed. */
export function comparable(name: string, { idOf }: AnyRegister): string {
  return idOf ? name.trim().normalize('NFC') : name.trim()
}

/** The records of a kind, sorted by name. Of namesakes the oldest has the name, and the others go by their aliases. */
export async function loadNamed({ key, section }: Resource, register: AnyRegister): Promise<Named[]> {
  const { idOf } = register
  const all: Named[] = []
  const slices = new Slices()
  for (const row of await register.load()) {
    if (slices.isOver) await slices.next()
    const entry = register.entryOf(row) as JsonObject
    all.push({ name: key ? String(entry[key]) : section, row, entry, isListed: !register.isUnlisted?.(row) })
  }
  if (idOf) {
    const taken = new Set<string>()
    all.sort((a, b) => Number(b.isListed) - Number(a.isListed) || (idOf(a.row) < idOf(b.row) ? -1 : 1))
    for (const each of all) {
      const name = comparable(each.name, register)
      const stem = [...name].slice(0, LONGEST_STEM).join('') || 'Unnamed'
      each.alias = `${stem} (${hash('sha256', idOf(each.row)).slice(0, 6)})`
      each.name = name === '' || taken.has(name) ? each.alias : name
      taken.add(name)
    }
  }
  return all.sort((a, b) => (a.name < b.name ? -1 : 1))
}

/** The record for each of these names that has one. No record serves two. */
export function matched(names: Set<string>, all: Named[], register: AnyRegister, key = ''): Map<string, Named> {
  const found = new Map<string, Named>()
  const rest = all.filter((each) => !(each.alias && names.has(each.alias) && found.set(each.alias, each)))
  const ownName = ({ name, entry, alias }: Named): string => (alias ? comparable(String(entry[key]), register) : name)
  // One that is listed comes before one that has ended, and of those the newest.
  for (const each of rest) {
    const [name, rival] = [ownName(each), found.get(ownName(each))]
    if (names.has(name) && (!rival || isCloser(each, rival, register))) found.set(name, each)
  }
  return found
}

function isCloser(one: Named, other: Named, { idOf }: AnyRegister): boolean {
  if (!idOf || one.isListed !== other.isListed) return one.isListed
  return idOf(one.row) < idOf(other.row) === one.isListed
}
