import { type Json, type JsonObject, own } from '../../common/json.js'
import { decimalOf, readBoolean, textOf, unfit } from '../values.js'
import type { Color } from './frame.js'

export type DisplayState = {
  open: boolean
  say: string
  /** A name, or seconds a column. */
  speed: string | number
  wrap: boolean
  /** A name, or #rrggbb. */
  color: string
}

const LONGEST_TEXT = 2000
const SECONDS_A_COLUMN: Record<string, number> = { slow: 0.15, medium: 0.07, fast: 0.03 }
const COLORS: Record<string, Color> = {
  red: 0xff0000,
  orange: 0xff8000,
  amber: 0xffbf00,
  yellow: 0xffff00,
  green: 0x00ff00,
  cyan: 0x00ffff,
  blue: 0x0000ff,
  purple: 0x8000ff,
  magenta: 0xff00ff,
  pink: 0xff60a0,
  white: 0xffffff,
}

/** The settings among `options`. One that is absent or `null` is left out, and so stays as it is. */
export function readSettings(options: JsonObject): Partial<DisplayState> {
  const { say = null, speed = null, wrap = null, color = options.colour ?? null } = options
  // A form sends an empty text for a field that was not filled in. Only `say` can mean it.
  const isGiven = (value: Json): boolean => value !== null && value !== ''
  return {
    ...(say !== null && { say: readSay(say) }),
    ...(isGiven(speed) && { speed: readSpeed(speed) }),
    ...(isGiven(wrap) && { wrap: readBoolean(wrap, 'wrap') }),
    ...(isGiven(color) && { color: readColor(color) }),
  }
}

export function millisecondsAColumn(speed: DisplayState['speed']): number {
  return (typeof speed === 'number' ? speed : (SECONDS_A_COLUMN[speed] as number)) * 1000
}

export function colorOf(color: string): Color {
  return own(COLORS, color) ?? Number.parseInt(color.slice(1), 16)
}

function readSay(value: Json): string {
  if (typeof value !== 'object' && String(value).length <= LONGEST_TEXT) return String(value)
  return unfit('say', `text of up to ${LONGEST_TEXT} characters`, value)
}

function readSpeed(value: Json): string | number {
  const text = textOf(value).toLowerCase()
  if (own(SECONDS_A_COLUMN, text)) return text
  const seconds = decimalOf(text.replace(/ ?s$/, '').replace(/^0,/, '0.'))
  if (seconds >= 0.01 && seconds <= 60) return seconds
  return unfit('speed', 'slow, medium, fast, or from 0.01 to 60 seconds a column', value)
}

function readColor(value: Json): string {
  const text = (Array.isArray(value) ? value.map(textOf).join() : textOf(value)).toLowerCase()
  if (own(COLORS, text)) return text
  if (/^#[\da-f]{3}$/.test(text)) return text.replace(/[\da-f]/g, '$&$&')
  // A JSON number such as 255000 is not hexadecimal.
  if (typeof value === 'string' && /^(#|0x)?[\da-f]{6}$/.test(text)) return `#${text.slice(-6)}`
  const channels = /^(?:rgb\()?(\d+), *(\d+), *(\d+)\)?$/.exec(text)?.slice(1).map(Number)
  if (channels?.every((channel) => channel <= 255)) return `#${Buffer.from(channels).toString('hex')}`
  return unfit('color', `like "#ff8000" or [255, 128, 0], or one of ${Object.keys(COLORS).join(', ')}`, value)
}
