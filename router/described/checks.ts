import { AvailabilityTopic, Control, type Description, Reading } from '../../access/description.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { printable, quote, shorten } from '../../common/text.js'
import { filterFault, refusePadded, topicFault } from '../../common/topics.js'
import { Type } from '../../common/typebox.js'
import { checker } from '../../common/validation.js'
import { hasOtherTags, placeholdersIn } from './templates.js'
import { isSame } from './values.js'

/* Whether a description can work. Each check returns its subject as it was meant, or throws a refusal that names the field. */

export const MAX_CONTROLS = 1000

const FIELDS_BY_TYPE: Record<Control['type'], (keyof Control)[]> = {
  switch: ['on', 'off', 'stateOn', 'stateOff', 'otherwise'],
  number: ['min', 'max', 'step'],
  choice: ['options', 'sends', 'states'],
  text: [],
  button: [],
}
const NEED_STATE = ['field', 'stateOn', 'stateOff', 'otherwise', 'states', 'moving', 'faults', 'silentIfUnchanged']

const ByName = <Item>(item: object) => Type.Unsafe<Record<string, Item>>({ type: 'object', additionalProperties: item })
const asControls = checker(Closed({ controls: ByName<Control>(Control) }))
const asReadings = checker(Closed({ readings: ByName<Reading>(Reading) }))
const asAvailability = checker(Closed({ availability: Type.Array(AvailabilityTopic, { maxItems: 20 }) }))

function refuse(field: string, complaint: string): never {
  throw new Refusal('invalid_request', `${quote(field)} ${complaint}`, { field })
}

export function checkTopic(field: string, topic: string | undefined, faultOf = topicFault): void {
  if (topic === undefined) return
  const fault = faultOf(topic) ?? (topic.startsWith('$') ? `${quote(topic)} is a $ topic, which is the server's` : '')
  if (fault) throw new Refusal('invalid_topic', `${printable(field)}: ${fault}`, { field })
  refusePadded(printable(field), [topic])
}

function checkName(path: string, name: string): void {
  if (name === '' || name.length > 200 || name !== printable(name).trim() || name === '__proto__')
    refuse(path, 'must have a name of 1 to 200 printable characters, with no space at either end')
}

export function checkControl(name: string, given: unknown): Control {
  const path = `controls.${name}`
  checkName(path, name)
  if (name === 'options') refuse(path, 'cannot be set, since a command has "options" of its own. Give it another name')
  const control = asControls({ controls: { [name]: given } }).controls[name] as Control
  const { type, payload, stateTopic, min = -Infinity, max = Infinity, options = [] } = control
  checkTopic(`${path}.commandTopic`, control.commandTopic)
  checkTopic(`${path}.stateTopic`, stateTopic)
  for (const [other, fields] of Object.entries(FIELDS_BY_TYPE)) {
    const misfit = other !== type && fields.find((field) => field in control)
    if (misfit) refuse(`${path}.${misfit}`, `is for a ${other}, not for a ${type}`)
  }
  const idle = stateTopic === undefined && NEED_STATE.find((field) => field in control)
  if (idle) refuse(`${path}.${idle}`, 'needs a "stateTopic"')
  if (type === 'button' && stateTopic !== undefined)
    refuse(`${path}.stateTopic`, 'is not for a button, which has no state')
  if (min > max) refuse(`${path}.min`, 'is above "max"')
  if (type === 'choice' && options.length === 0) refuse(`${path}.options`, 'must list what can be chosen')
  const keys = type === 'switch' ? ['on', 'off'] : options.map(String)
  for (const field of ['sends', 'states', 'moving'] as const) {
    const stray = Object.keys(control[field] ?? {}).find((key) => !keys.includes(key))
    if (stray !== undefined) refuse(`${path}.${field}`, `names ${quote(stray)}, which is not a value of this control`)
  }
  const { stateOn = control.on ?? 'ON', stateOff = control.off ?? 'OFF', otherwise } = control
  if (type === 'switch' && stateTopic !== undefined && otherwise === undefined && isSame(stateOn, stateOff))
    refuse(`${path}.off`, 'cannot be told from "on" in a report')
  if (payload !== undefined && hasOtherTags(payload))
    refuse(`${path}.payload`, 'may hold {{ value }} and {{ value | json }}, but no other template')
  if (payload !== undefined && type !== 'button' && !placeholdersIn(payload).includes('value'))
    refuse(`${path}.payload`, 'must hold {{ value }}, or every value would be sent the same')
  return control
}

export function checkReading(name: string, given: unknown): Reading {
  const path = `readings.${name}`
  checkName(path, name)
  const reading = asReadings({ readings: { [name]: given } }).readings[name] as Reading
  checkTopic(`${path}.topic`, reading.topic)
  const idle = reading.topic === undefined && ['field', 'scale', 'on', 'off', 'otherwise'].find((key) => key in reading)
  if (idle) refuse(`${path}.${idle}`, 'needs a "topic"')
  return reading
}

export function checkAvailability(given: unknown[]): AvailabilityTopic[] {
  return asAvailability({ availability: given }).availability.map((each, index) => {
    const { online = 'online', offline = 'offline', ...entry } = each
    checkTopic(`availability.${index}.topic`, entry.topic)
    if (isSame(online, offline)) refuse(`availability.${index}.offline`, 'cannot be told from "online"')
    return { ...entry, online, offline }
  })
}

/** For what a device has said of itself. A control or reading that cannot work is named, and costs no other. */
export function workable(given: Partial<Description>): Partial<Description> {
  // As it will be stored, with nothing that is `undefined`.
  const description: Partial<Description> = JSON.parse(JSON.stringify(given))
  const unsupported = description.unsupported ?? []
  const sift = <Item>(
    items: Record<string, Item>,
    check: (name: string, item: unknown) => Item,
  ): Record<string, Item> => {
    const kept = Object.entries(items).flatMap(([name, item], index): [string, Item][] => {
      try {
        if (index >= MAX_CONTROLS) refuse(name, `is past the first ${MAX_CONTROLS}`)
        return [[name, check(name, item)]]
      } catch (error) {
        if (!isRefusal(error)) throw error
        unsupported.push({ name, reason: error.message })
        return []
      }
    })
    return Object.fromEntries(kept)
  }
  if (description.controls) description.controls = sift(description.controls, checkControl)
  if (description.readings) description.readings = sift(description.readings, checkReading)
  if (description.availability) description.availability = checkAvailability(description.availability)
  for (const field of ['reportTopics', 'commandTopics'] as const)
    for (const filter of description[field] ?? []) checkTopic(field, filter, filterFault)
  if (unsupported.length > 0)
    description.unsupported = unsupported
      .slice(0, MAX_CONTROLS)
      .map(({ name, reason }) => ({ name: printable(shorten(name)), reason: printable(shorten(reason, 400)) }))
  return description
}
