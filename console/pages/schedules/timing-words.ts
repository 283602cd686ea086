import cronstrue from 'cronstrue'

/* It imports nothing of the console's, so that a test can load it alone. */

export interface WordedTiming {
  /** With a zone or offset it is an instant, and without, the time on the clocks of `timezone`. */
  time?: string | undefined
  recurring?: string | undefined
  cron?: string | undefined
  sun?: string | undefined
  offset?: number | undefined
  days?: string[] | undefined
  timezone: string
  endAfter?: number | undefined
}

const DAY_NAMES = ['Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday', 'Sunday']
const ANY = /^[*?]$/
/** The lowest and highest value of the second, minute, hour, day, month and day of the week. */
const BOUNDS = [
  [0, 59],
  [0, 59],
  [0, 23],
  [1, 31],
  [1, 12],
  [0, 6],
] as const
const NICKNAMES: Record<string, string> = {
  '@hourly': '0 * * * *',
  '@daily': '0 0 * * *',
  '@midnight': '0 0 * * *',
  '@weekly': '0 0 * * 0',
  '@monthly': '0 0 1 * *',
  '@yearly': '0 0 1 1 *',
  '@annually': '0 0 1 1 *',
}

function placeOf(zone: string): string {
  if (!/^(?!Etc|US)[a-z]+\//i.test(zone)) return zone
  return `${zone.split('/').at(-1)?.replaceAll('_', ' ')} time`
}

/**
 * A step starts afresh in each minute, hour or month. Unless it divides that evenly, "every 7 minutes" would be untrue,
 * so the values are listed. Days and months are always listed, since a step does not say which they are.
 */
function spelledOut(field: string, index: number, isAws: boolean): string {
  const [least, most] = isAws && index === 5 ? [1, 7] : (BOUNDS[index] ?? [])
  if (least === undefined) return field
  return field.replace(/(?<=^|,)([*?]|\d+)(?:-(\d+))?\/(\d+)(?=,|$)/g, (whole, from, to, step) => {
    const first = ANY.test(from) ? least : Number(from)
    // Here 7 is Sunday too.
    const last = to ? Number(to) : index === 5 && !ANY.test(from) ? 7 : most
    if (step === '1' && first === least && !to) return '*'
    if (last < first || (index < 3 && !to && first === 0 && (most + 1) % step === 0)) return whole
    return Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, count) => first + count * step).join()
  })
}

/** `fields` go from the second to the year. */
function fieldsInWords(fields: string[], isAws: boolean): string {
  const [, , , day = '*', , weekday = '*'] = fields
  // Either is enough for a run.
  if (!ANY.test(day) && !ANY.test(weekday))
    return [fields.with(5, '*'), fields.with(3, '*')].map((each) => fieldsInWords(each, isAws)).join(', and also ')
  const line = fields.map((field, index) => spelledOut(field, index, isAws)).join(' ')
  const words = cronstrue
    .toString(line.replaceAll('?', '*'), { use24HourTimeFormat: true, dayOfWeekStartIndexZero: !isAws })
    .replace(/^./, (first) => first.toLowerCase())
    .replace(/(minutes? past the hour), at (?=\d\d:00)/, '$1, in the hours from ')
  const [, times, days = 'every day', rest = ''] =
    /^at ((?:\d\d:[\d:]+(?:, and |, | and )?)+)(?:, (?!only in|\d)(.+?))?(, (?:only in|\d{4}|every \d+ years).*)?$/.exec(
      words,
    ) ?? []
  return times ? `${days.replace(/^only on/, 'every')} at ${times}${rest}` : words
}

function cronInWords(typed: string, place: string): string | undefined {
  const tidy = typed.trim().replace(/\s+/g, ' ')
  const [, form, body = ''] = /^(cron|rate|at) ?\( ?(.*?) ?\)$/i.exec(tidy) ?? []
  const kind = form?.toLowerCase()
  if (kind === 'at') return undefined
  if (kind === 'rate') {
    const [, count, unit] = /^0*(\d+) ?([a-z]+?)s?$/.exec(body.toLowerCase()) ?? []
    // Its days do not follow the clocks.
    if (unit === 'day') return `every ${count === '1' ? '24 hours' : `${count} days of 24 hours`}`
    return count === '1' ? `every ${unit}` : `every ${count} ${unit}s`
  }
  const given = (kind ? body : (NICKNAMES[tidy.toLowerCase()] ?? tidy)).split(' ')
  // AWS's six fields end with the year, and ours begin with the second.
  const fields = kind ? ['0', ...given] : [...(given.length === 5 ? ['0'] : []), ...given, '*']
  const isZoneless = /^(\*|[*0]\/(1|3|5|15))$/.test(fields[1] ?? '') && fields.slice(2).every((each) => ANY.test(each))
  return fieldsInWords(fields, kind !== undefined) + (isZoneless ? '' : `, ${place}`)
}

function timeInWords({ time = '', recurring, timezone }: WordedTiming, place: string): string {
  const isInstant = /(Z|[+-]\d\d:\d\d)$/.test(time)
  const wall = isInstant ? new Date(time).toLocaleString('sv-SE', { timeZone: timezone }).replace(' ', 'T') : time
  const date = new Date(`${wall}Z`)
  const [second, minute, hour, day] = [
    date.getUTCSeconds(),
    date.getUTCMinutes(),
    date.getUTCHours(),
    date.getUTCDate(),
  ]
  if (!recurring) {
    const clock = date.toISOString().slice(11, second ? 19 : 16)
    return `once, on ${date.toLocaleDateString('en-GB', { dateStyle: 'long', timeZone: 'UTC' })} at ${clock}, ${place}`
  }
  if (recurring === 'hourly') return 'every hour'
  const days = { weekly: ['*', '*', date.getUTCDay()], monthly: [day, '*', '*'] }[recurring] ?? ['*', '*', '*']
  const words = `${fieldsInWords([second, minute, hour, ...days, '*'].map(String), false)}, ${place}`
  return recurring === 'monthly' && day > 28 ? `${words}, or on the last day of a shorter month` : words
}

function sunInWords({ sun, offset = 0, days }: WordedTiming): string {
  const names = DAY_NAMES.filter((name) => days?.includes(name.slice(0, 3).toLowerCase()))
  const minutes = Number((Math.abs(offset) / 60).toFixed(2))
  const shift = offset ? `${minutes} minute${minutes === 1 ? '' : 's'} ${offset < 0 ? 'before' : 'after'}` : 'at'
  return `${shift} ${sun} ${days ? `on ${new Intl.ListFormat('en-GB').format(names)}` : 'every day'}`
}

/** Such as "every day at 22:00, Berlin time". It is `undefined` for a line that the library has no words for. */
export function timingInWords(timing: WordedTiming): string | undefined {
  const { cron, timezone, endAfter } = timing
  try {
    const words = timing.sun
      ? sunInWords(timing)
      : cron
        ? cronInWords(cron, placeOf(timezone))
        : timeInWords(timing, placeOf(timezone))
    return words && endAfter && (cron || timing.recurring || timing.sun)
      ? `${words}, for ${endAfter} day${endAfter === 1 ? '' : 's'}`
      : words
  } catch {
    return undefined
  }
}
