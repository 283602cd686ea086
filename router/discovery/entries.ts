import type { Control, Description, Reading, Unsupported } from '../../access/description.js'
import { workable } from '../described/checks.js'
import type { Part } from './found.js'

/** One physical device: all its parts together. */
export interface Entry extends Omit<Part, 'id' | 'part' | 'source' | 'digest'> {
  addresses: string[]
}

/** The oldest part keeps a name that two have, so that a new one never takes over a control that is in use. */
export function entryOf(unordered: Part[]): Entry {
  const parts = unordered.toSorted((a, b) => (a.uid < b.uid ? -1 : 1))
  const [first] = parts as [Part]
  const last = <Key extends keyof Part>(key: Key) => parts.findLast((part) => part[key] !== undefined)?.[key]
  const controls = new Map<string, Control>()
  const readings = new Map<string, Reading>()
  const unsupported: Unsupported[] = []
  const free = (name: string, { part = 'more' }: Part): string => {
    let candidate = name
    for (let count = 1; controls.has(candidate) || readings.has(candidate); count++)
      candidate = `${name}_${count === 1 ? part.split('/')[0] : count}`
    return candidate
  }
  for (const part of parts) {
    for (const [name, control] of Object.entries(part.description.controls ?? {})) {
      // It has moved to another form of announcement.
      const isSame =
        controls.get(name)?.commandTopic === control.commandTopic && controls.get(name)?.type === control.type
      controls.set(isSame ? name : free(name, part), control)
    }
    unsupported.push(...(part.description.unsupported ?? []))
  }
  for (const part of parts)
    for (const [name, reading] of Object.entries(part.description.readings ?? {})) {
      const other = readings.get(name)
      const isSame = other && other.topic === reading.topic && other.field === reading.field
      readings.set(isSame ? name : free(name, part), reading)
    }
  const merged: Partial<Description> = {
    ...Object.assign({}, ...parts.map(({ description }) => description)),
    ...commonestAvailability(parts),
    ...{ controls: Object.fromEntries(controls), readings: Object.fromEntries(readings), unsupported },
  }
  return {
    ...{ key: first.key, uid: first.uid, dialect: first.dialect },
    ...{ idHint: last('idHint'), name: last('name'), model: last('model'), topic: last('topic') },
    addresses: [...new Set(parts.flatMap(({ addresses = [] }) => addresses))],
    description: parts.length === 1 ? merged : workable(merged),
  }
}

/** A device is online as a whole. Where its parts differ, those with controls decide. */
function commonestAvailability(parts: Part[]): Partial<Description> | undefined {
  const votes = new Map<string, number>()
  for (const { description } of parts) {
    const { availability, availabilityMode, controls = {} } = description
    if (!availability?.length) continue
    const choice = JSON.stringify({ availability, availabilityMode })
    votes.set(choice, (votes.get(choice) ?? 0) + (Object.keys(controls).length > 0 ? parts.length : 1))
  }
  const [winner] = [...votes].sort((a, b) => b[1] - a[1])
  return winner && JSON.parse(winner[0])
}

/** Without the controls whose commands would reach another device, which `holderOf` names. */
export function withoutForeign(
  description: Partial<Description>,
  holderOf: (topic: string) => string | undefined,
): Partial<Description> {
  const { controls = {}, unsupported = [] } = description
  const foreign = Object.entries(controls).flatMap(([name, { commandTopic }]) => {
    const holder = holderOf(commandTopic)
    return holder === undefined ? [] : { name, reason: `${TAKEN} ${holder}` }
  })
  if (foreign.length === 0) return description
  const kept = Object.entries(controls).filter(([name]) => !foreign.some((each) => each.name === name))
  return { ...description, controls: Object.fromEntries(kept), unsupported: [...unsupported, ...foreign] }
}

export const TAKEN = 'Its command topic is that of'

/** One topic that a filter matches. */
export function sampleOf(filter: string): string {
  return filter.replace(/[+#]/g, 'x')
}
