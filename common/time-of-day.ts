import { DAY, HOUR, MINUTE, SECOND } from './clock.js'
import { SUN_EVENTS, type SunEvent } from './sun.js'

export const WEEKDAYS = ['mon', 'tue', 'wed', 'thu', 'fri', 'sat', 'sun'] as const
export type Weekday = (typeof WEEKDAYS)[number]

/** Milliseconds after midnight on the wall, or one of the sun's. */
export type Edge = number | SunEvent

const TIME_OF_DAY = /^(\d{1,2})(?:[:.](\d{2})(?::(\d{2}))?)? ?([ap]m)?$/i

export function readEdge(text: string): Edge | undefined {
  const [, hours, minutes, seconds = 0, half] = TIME_OF_DAY.exec(text.trim()) ?? []
  if (hours === undefined || (minutes ?? half) === undefined)
    return SUN_EVENTS.find((event) => event === text.trim().toLowerCase())
  const hour = half ? (Number(hours) % 12) + (half.toLowerCase() === 'pm' ? 12 : 0) : Number(hours)
  const time = hour * HOUR + Number(minutes ?? 0) * MINUTE + Number(seconds) * SECOND
  const exists = Number(minutes ?? 0) < 60 && Number(seconds) < 60 && time <= DAY && !(half && Number(hours) > 12)
  return exists ? time : undefined
}
