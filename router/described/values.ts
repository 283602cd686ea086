import type { Control, Reading, Scalar } from '../../access/description.js'
import { type Json, own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { valueAt } from '../conditions.js'
import { numberIn } from '../readings/values.js'

/* A control's value as people type it, as it is sent, and as it is reported. */

const NOT_A_NUMBER = /^[+-]?(nan|inf|infinity)$/i
const WORDS: Record<string, boolean> = { true: true, on: true, 1: true, false: false, off: false, 0: false }
/** Firmware keeps numbers in 32 bits, and prints six decimals. */
const PRECISION = 1e-6
const MOST_NAMED = 30

export function isScalar(value: unknown): value is Scalar {
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean'
}

function plain(value: Scalar): string {
  return String(value).trim().toLowerCase()
}

/** Whatever its case, and whether a number or a boolean comes as itself or as text. */
export function isSame(one: Scalar, other: Scalar | null | undefined): boolean {
  if (other === undefined || other === null) return false
  if (typeof one === 'boolean' || typeof other === 'boolean') return own(WORDS, plain(one)) === own(WORDS, plain(other))
  const [a, b] = [numberIn(one), numberIn(other)]
  if (a === undefined || b === undefined) return plain(one) === plain(other)
  if (Number.isInteger(a) && Number.isInteger(b)) return a === b
  return Math.abs(a - b) <= PRECISION * Math.max(1, Math.abs(a))
}

/** The value that someone means, if the control takes it. */
export function readTyped(control: Control, typed: Json): Scalar | undefined {
  if (!isScalar(typed)) return (typed === null && control.type === 'button') || undefined
  switch (control.type) {
    case 'switch': {
      // First, since "on" means on also where the firmware is sent 0 or OFF for that.
      const word = own(WORDS, plain(typed))
      const isOneOf = (...words: (Scalar | undefined)[]): boolean => words.some((each) => isSame(typed, each))
      const [isOn, isOff] = [isOneOf(control.on, control.stateOn), isOneOf(control.off, control.stateOff)]
      return word ?? (isOn === isOff ? undefined : isOn)
    }
    case 'number': {
      const { min = -Infinity, max = Infinity, step } = control
      const number = numberIn(typed)
      if (number === undefined || number < min || number > max) return undefined
      // The device would round it, and then never report what was asked for.
      const isOnStep = (from: number): boolean =>
        !step || isSame(number, from + Math.round((number - from) / step) * step)
      return isOnStep(0) || isOnStep(control.min ?? 0) ? number : undefined
    }
    case 'choice': {
      const { options = [], states = {} } = control
      return (
        options.find((option) => option === typed) ??
        options.find((option) => isSame(typed, option)) ??
        options.find((option) => typeof typed === 'string' && plain(typed) === own(states, String(option)))
      )
    }
    case 'text':
      return String(typed)
    case 'button':
      return own(WORDS, plain(typed)) || ['', 'press'].includes(plain(typed)) ? true : undefined
  }
}

/** What a control takes, in words. */
export function rangeOf({ type, min, max, step, unit, options = [] }: Control): string {
  if (type === 'switch') return 'on or off'
  if (type === 'choice') return `one of ${listOf(options.map(quote))}`
  if (type !== 'number') return type === 'text' ? 'text' : 'true, to press it'
  const bounds = `${min === undefined ? '' : ` from ${min}`}${max === undefined ? '' : ` up to ${max}`}`
  return `a number${bounds}${step ? ` in steps of ${step}` : ''}${unit ? ` (${unit})` : ''}`
}

export function listOf(items: string[]): string {
  const more = items.length > MOST_NAMED ? ` and ${items.length - MOST_NAMED} more` : ''
  return items.slice(0, MOST_NAMED).join(', ') + more
}

export function sentFor({ type, on = 'ON', off = 'OFF', sends = {} }: Control, value: Scalar): Scalar {
  if (type === 'switch') return value ? on : off
  if (type === 'button') return 'PRESS'
  return own(sends, String(value)) ?? value
}

/** Whether a report can show that the control has this value. */
export function isReportable({ stateTopic, states = {} }: Control, value: Scalar): boolean {
  return stateTopic !== undefined && own(states, String(value)) !== null
}

/** The part of a message that a control, reading or availability topic names. Bare text is not read as JSON. */
export function pick({ body, text }: { body: Json; text?: string }, field: string | undefined): Json | undefined {
  if (field !== undefined) return valueAt(body, field) ?? undefined
  const whole = typeof body === 'string' ? body : (text ?? body)
  return body === null || whole === '' ? undefined : whole
}

function booleanOf(
  reported: Scalar,
  on: Scalar | undefined,
  off: Scalar | undefined,
  otherwise: boolean | undefined,
): boolean | undefined {
  const means = (value: boolean, word: Scalar | undefined): boolean =>
    word === undefined
      ? (otherwise === undefined || (on ?? off) === undefined) && own(WORDS, plain(reported)) === value
      : isSame(reported, word)
  const [isOn, isOff] = [means(true, on), means(false, off)]
  return isOn === isOff ? otherwise : isOn
}

/** A control's report as the device's state shows it, unless it is none that the control knows. */
export function shownOf(control: Control, reported: Scalar): Scalar | undefined {
  const { type, stateOn, stateOff, otherwise, options = [] } = control
  if (type === 'number') return numberIn(reported)
  if (type === 'choice') return options.find((option) => String(option) === String(reported)) ?? reported
  if (type !== 'switch') return reported
  if (otherwise !== undefined && (stateOn ?? stateOff) !== undefined)
    return booleanOf(reported, stateOn, stateOff, otherwise)
  return booleanOf(reported, stateOn ?? control.on, stateOff ?? control.off, otherwise)
}

export function confirms(control: Control, reported: Scalar, wanted: Scalar): boolean {
  const { type, states = {}, options = [] } = control
  if (type === 'switch') return shownOf(control, reported) === wanted
  if (type === 'text') return String(reported) === wanted
  const state = own(states, String(wanted))
  if (state !== undefined) return isSame(reported, state)
  // Two options may differ only in their case.
  const exact = options.find((option) => String(option) === String(reported))
  return exact === undefined ? isSame(reported, wanted) : exact === wanted
}

export function isOnTheWay({ type, moving = {} }: Control, reported: Scalar, wanted: Scalar): boolean {
  return isSame(reported, own(moving, type === 'switch' ? (wanted ? 'on' : 'off') : String(wanted)))
}

/** Whether it is a state that the control may be in, though it is none of its values. */
export function isBetweenValues({ moving, faults = [] }: Control, reported: Scalar): boolean {
  return moving !== undefined || NOT_A_NUMBER.test(plain(reported)) || faults.some((fault) => isSame(reported, fault))
}

/** `undefined` for one that says that there is no value. */
export function readingOf({ on, off, otherwise, scale }: Reading, reported: Json): Json | undefined {
  if (!isScalar(reported)) return reported
  if (NOT_A_NUMBER.test(plain(reported))) return undefined
  if (on !== undefined || off !== undefined) return booleanOf(reported, on, off, otherwise) ?? reported
  const number = numberIn(reported)
  if (number === undefined) return reported
  return scale === undefined ? number : Number((number * scale).toPrecision(12))
}
