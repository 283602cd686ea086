import { createRequire } from 'node:module'
import type * as SunCalc from 'suncalc'
import { DAY, SECOND } from './clock.js'

/** In the order of the day. Dawn and dusk are those of civil twilight. */
export const SUN_EVENTS = ['dawn', 'sunrise', 'sunset', 'dusk'] as const
export type SunEvent = (typeof SUN_EVENTS)[number]

export type Place = [latitude: number, longitude: number]

export const PLACE_EXAMPLE = 'latitude and longitude in degrees, such as 52.52,13.40 or -33.87,151.21'
const CIVIL_TWILIGHT_DEGREES = -6

let library: typeof SunCalc | undefined

function sunCalc(): typeof SunCalc {
  library ??= createRequire(import.meta.url)('suncalc') as typeof SunCalc
  return library
}

/** Also as maps give it, such as `33.87° S, 151.21° E`, and with decimal commas if more than a comma parts the two. */
export function readPlace(text: string): Place | undefined {
  const plain = text.replaceAll('−', '-').replace(/[°()[\]"']/g, '')
  const degrees = (number: string, letters: string): string => `([+-]?\\d+(?:${number}\\d+)?) ?([${letters}])?`
  const pattern = (mark: string, between: string): RegExp =>
    new RegExp(`^${degrees(mark, 'NS')}${between}${degrees(mark, 'EW')}$`, 'i')
  const match =
    pattern('\\.', '(?: ?[,;] ?| )').exec(plain.trim().replace(/\s+/g, ' ')) ??
    pattern(',', '(?: ?; ?|,? )').exec(plain.trim().replace(/\s+/g, ' '))
  if (!match) return undefined
  const [latitude, longitude] = [1, 3].map((index) => {
    const [number = '', letter = ''] = match.slice(index)
    if (letter && number.startsWith('-')) return Number.NaN
    return Number(number.replace(',', '.')) * (/[sw]/i.test(letter) ? -1 : 1)
  }) as Place
  return Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180 ? [latitude, longitude] : undefined
}

/** The mean noon that is nearest to an instant. Such noons are exactly a day apart, and name the sun's days. */
export function noonNear(instant: number, [, longitude]: Place): number {
  const offset = Math.round(DAY / 2 - (longitude / 360) * DAY)
  return Math.round((instant - offset) / DAY) * DAY + offset
}

/** To the second. Near the poles there are days without it. */
export function sunTime(event: SunEvent, noon: number, place: Place): number | undefined {
  const time = sunCalc().getTimes(new Date(noon), ...place)[event]
  return time ? Math.round(time.getTime() / SECOND) * SECOND : undefined
}

/** As `sunTime`, but a polar day lasts from midnight to midnight, and a polar night from noon to noon. */
export function sunBoundary(event: SunEvent, noon: number, place: Place): number {
  const time = sunTime(event, noon, place)
  if (time !== undefined) return time
  const isTwilight = event === 'dawn' || event === 'dusk'
  const staysUp = isTwilight
    ? sunCalc().getPosition(new Date(noon), ...place).altitude > CIVIL_TWILIGHT_DEGREES + 1
    : sunCalc().getTimes(new Date(noon), ...place).alwaysUp
  return staysUp ? noon + (isMorning(event) ? -DAY : DAY) / 2 : noon
}

export function isMorning(event: SunEvent): boolean {
  return event === 'dawn' || event === 'sunrise'
}
