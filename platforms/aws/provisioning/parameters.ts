import { NewDevice } from '../../../access/devices.js'
import { Refusal } from '../../../common/errors.js'
import { type JsonObject, own } from '../../../common/json.js'
import { Closed } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { type Static, Type } from '../../../common/typebox.js'
import { checker } from '../../../common/validation.js'

const { dialect, groups, topics } = NewDevice.properties
export const DevicePattern = Closed({ dialect, groups, topics })
export const IdPattern = Type.String({ minLength: 1, maxLength: 500 })

export interface Patterns {
  deviceId: string
  device: Static<typeof DevicePattern>
}

const PLACEHOLDER = /\$\{([\w:.-]+)\}/g
/** In groups and topics, this stands for the id that the device gets, whatever the unit sends. */
const OWN_ID = 'deviceId'
/** Nothing that could reach into another level, be a wildcard, or start a `$` topic. */
const LEVEL = { pattern: /^[\w:.-]{1,128}$/, hint: '1 to 128 of A-Z a-z 0-9 : _ . -' }
const WORDS = {
  pattern: /^(?=.*\S)[\p{L}\p{M}\p{N} :_.-]{1,128}$/u,
  hint: '1 to 128 letters, digits, spaces or : _ . -',
}

const checkDevice = checker(NewDevice)

type Lookup = (name: string) => unknown

function fill(pattern: string, lookUp: Lookup, rule = LEVEL): string {
  if (pattern.replace(PLACEHOLDER, '').includes('${'))
    throw new Refusal('invalid_request', `In ${quote(pattern)}, a parameter must be written as \${Name}`)
  return pattern.replace(PLACEHOLDER, (_, name: string) => {
    const given = lookUp(name)
    if (given === undefined) throw new Refusal('invalid_request', `The parameter ${quote(name)} is missing`)
    // A serial number that was read from a file ends in a line break.
    const value = typeof given === 'string' || Number.isSafeInteger(given) ? String(given).trim() : ''
    if (rule.pattern.test(value)) return value
    throw new Refusal('invalid_request', `The parameter ${quote(name)} must be ${rule.hint}`)
  })
}

function build({ deviceId, device }: Patterns, lookUp: Lookup): Static<typeof NewDevice> {
  const id = fill(deviceId, lookUp)
  const withId: Lookup = (name) => (name === OWN_ID ? id : lookUp(name))
  const filled = (patterns: string[] = [], rule = LEVEL): string[] => patterns.map((each) => fill(each, withId, rule))
  return checkDevice({
    id,
    ...(device.dialect !== undefined && { dialect: device.dialect }),
    groups: filled(device.groups, WORDS),
    topics: { publish: filled(device.topics?.publish), subscribe: filled(device.topics?.subscribe) },
  })
}

/** The device that a unit's parameters make of a template. */
export function deviceFrom(patterns: Patterns, parameters: JsonObject): Static<typeof NewDevice> {
  return build(patterns, (name) => own(parameters, name))
}

/** For finding a template's faults before any unit meets them. */
export function sampleDevice(patterns: Patterns): Static<typeof NewDevice> {
  return build(patterns, () => 'x')
}
