import { isObject, type Json } from '../../common/json.js'
import { readBoolean, readChoice, readMilliseconds, readWhole, textOf, Unfit, unfit } from '../values.js'
import { fieldsOf } from './fields.js'

export interface PinConfig {
  name: string
  /** A path, a name such as gpiochip0, or a label. Unset, the chip of the Pi's header. */
  chip: string | undefined
  line: number
  direction: 'input' | 'output'
  activeLow: boolean
  /** Unset, the pin keeps the one it has. */
  bias: 'pull-up' | 'pull-down' | 'none' | undefined
  debounceMs: number
  safe: boolean
}

const FIELDS = {
  name: [],
  chip: [],
  line: ['gpio', 'bcm'],
  direction: ['mode'],
  activeLow: [],
  bias: ['pull'],
  debounceMs: ['debounce'],
  safe: ['safeValue'],
}
const BIASES = { 'pull-up': ['up'], 'pull-down': ['down'], none: ['off', 'disable', 'disabled'] }

/** Takes pins by name, or a list of pins that each have a `name`. */
export function readPins(written: Json): PinConfig[] {
  if (!Array.isArray(written) && !isObject(written)) return unfit('pins', 'an object of pins by name', written)
  const pins = Array.isArray(written)
    ? written.map((pin, index) => readPin(pin, `pins[${index}]`))
    : Object.entries(written).map(([name, pin]) => readPin(pin, `pins.${name}`, name))
  for (const pin of pins) {
    const first = pins.find(({ name, chip, line }) => name === pin.name || (chip === pin.chip && line === pin.line))
    if (!first || first === pin) continue
    if (first.name === pin.name) throw new Unfit(`two pins are named ${pin.name}`)
    throw new Unfit(`the pins ${first.name} and ${pin.name} are both on line ${pin.line}`)
  }
  return pins
}

function readPin(written: Json, where: string, key?: string): PinConfig {
  const { chip, line, bias, activeLow, debounceMs, safe, ...fields } = fieldsOf(written, where, FIELDS)
  const name = textOf(key ?? fields.name)
  if (!/^[\p{L}\p{N}][\p{L}\p{N} _.:-]{0,63}$/u.test(name)) {
    unfit(`the name of ${where}`, 'up to 64 letters, digits, spaces and _.:-', key ?? fields.name)
  }
  const direction = readChoice(fields.direction, `${where}.direction`, { input: ['in'], output: ['out'] })
  if (chip !== undefined && !textOf(chip)) unfit(`${where}.chip`, 'a name such as gpiochip0', chip)
  const number = typeof line === 'string' ? line.replace(/^\s*(gpio|bcm)[ _-]?/i, '') : line
  return {
    name,
    chip: textOf(chip).replace(/^\d+$/, 'gpiochip$&') || undefined,
    line: readWhole(number, `${where}.line`, 0, 65_535),
    direction,
    activeLow: readBoolean(activeLow ?? false, `${where}.activeLow`),
    bias: bias === undefined ? undefined : readChoice(bias, `${where}.bias`, BIASES),
    debounceMs: readMilliseconds(debounceMs ?? 10, `${where}.debounceMs`, 0, 10_000),
    safe: readBoolean(safe ?? false, `${where}.safe`),
  }
}
