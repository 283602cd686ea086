import { DAY, SECOND } from './clock.js'
import { Refusal } from './errors.js'
import { quote } from './text.js'

/** What a clock on the wall shows, held as the instant at which a UTC clock shows the same. */
export type WallTime = number

const formats = new Map<string, Intl.DateTimeFormat>()

function formatFor(zone: string): Intl.DateTimeFormat {
  const key = zone.toLowerCase()
  const format = formats.get(key) ?? new Intl.DateTimeFormat('en-US', { timeZone: zone, timeZoneName: 'longOffset' })
  formats.set(key, format)
  return format
}

/** The zone's name as the IANA writes it, from any capitalisation and with spaces for underscores. */
export function readZone(name: string): string {
  const typed = name.trim().replaceAll(' ', '_')
  // Intl would take IST for India and BST for Bangladesh; most who type them mean something else.
  const isAbbreviation = /^[a-z]{2,4}$/i.test(typed) && !/^(utc|gmt)$/i.test(typed)
  try {
    if (!isAbbreviation) {
      const known = formatFor(typed).resolvedOptions().timeZone
      // Intl renames some current zones to their old names (Asia/Kolkata to Asia/Calcutta).
      return known.toLowerCase() === typed.toLowerCase() || !typed.includes('/') ? known : typed
    }
  } catch {}
  const city = Intl.supportedValuesOf('timeZone').find((zone) => zone.toLowerCase().endsWith(`/${typed.toLowerCase()}`))
  throw new Refusal(
    'invalid_time',
    `Unknown time zone ${quote(name)}. Use an IANA name, such as "${city ?? 'Europe/Berlin'}"`,
  )
}

export function hostZone(): string {
  return new Intl.DateTimeFormat().resolvedOptions().timeZone ?? 'UTC'
}

export function offsetAt(instant: number, zone: string): number {
  if (zone === 'UTC') return 0
  const [, sign, hours = 0, minutes = 0, seconds = 0] =
    /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(formatFor(zone).format(instant)) ?? []
  return (sign === '-' ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds)) * SECOND
}

export function wallTimeAt(instant: number, zone: string): WallTime {
  return instant + offsetAt(instant, zone)
}

/** When the zone's clocks show `wall`: the first time if they do so twice, the gap's end if they skip it. */
export function instantOf(wall: WallTime, zone: string): number {
  const before = offsetAt(wall - DAY, zone)
  const after = offsetAt(wall + DAY, zone)
  if (before === after) return wall - before
  for (const offset of [before, after]) {
    if (offsetAt(wall - offset, zone) === offset) return wall - offset
  }
  return offsetChangeBetween(wall - after, wall - before, zone)
}

/** The first instant after `from` with the offset that `to` has. The offset must change once between them. */
export function offsetChangeBetween(from: number, to: number, zone: string): number {
  const target = offsetAt(to, zone)
  let early = from
  let late = to
  while (late - early > 1) {
    const middle = Math.floor((early + late) / 2)
    if (offsetAt(middle, zone) === target) late = middle
    else early = middle
  }
  return late
}
