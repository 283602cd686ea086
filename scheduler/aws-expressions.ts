import { DAY, HOUR, MINUTE } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'

/** One of AWS's `cron(…)`, `rate(…)` and `at(…)`, in the scheduler's own terms. */
export type AwsExpression =
  | { kind: 'cron'; text: string; line: string; years: number[] | undefined }
  | { kind: 'rate'; text: string; everyMs: number }
  | { kind: 'at'; time: string }

interface Field {
  name: string
  least: number
  most: number
  /** For the values from `least` on. */
  words?: string[]
}

const MINUTES: Field = { name: 'minutes', least: 0, most: 59 }
const HOURS: Field = { name: 'hours', least: 0, most: 23 }
const DAYS: Field = { name: 'day of the month', least: 1, most: 31 }
const MONTHS: Field = {
  name: 'month',
  least: 1,
  most: 12,
  words: 'JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC'.split(' '),
}
const WEEKDAYS: Field = { name: 'day of the week', least: 1, most: 7, words: 'SUN MON TUE WED THU FRI SAT'.split(' ') }
const YEARS: Field = { name: 'year', least: 1970, most: 2199 }
const UNITS: Record<string, number> = { minute: MINUTE, hour: HOUR, day: DAY }
const LONGEST_RATE_MS = 36_500 * DAY

/** `undefined` for text that is none of the three. */
export function readAwsExpression(typed: string): AwsExpression | undefined {
  const [, name = '', inner = ''] = /^\s*(cron|rate|at)\s*\((.*)\)\s*$/is.exec(typed) ?? []
  const body = inner
    .trim()
    .replace(/\s+/g, ' ')
    .replace(/[\u2010-\u2015\u2212]/g, '-')
  const kind = name.toLowerCase()
  try {
    if (kind === 'cron') return { kind, text: `cron(${body})`, ...readCronFields(body.toUpperCase().split(' ')) }
    if (kind === 'rate') return { kind, text: `rate(${body})`, everyMs: readRate(body) }
    return kind === 'at' ? { kind, time: body } : undefined
  } catch (error) {
    if (!(error instanceof RangeError)) throw error
    throw new Refusal('invalid_schedule', `${quote(typed)} ${error.message}`, { field: 'schedule.cron' })
  }
}

function readRate(body: string): number {
  const [, count, unit = ''] = /^(\d+) ?(minute|hour|day)s?$/i.exec(body) ?? []
  const everyMs = Number(count) * (UNITS[unit.toLowerCase()] ?? 0)
  if (everyMs > 0 && everyMs <= LONGEST_RATE_MS) return everyMs
  throw new RangeError('must have a whole number from 1 and then minutes, hours or days, as in rate(5 minutes)')
}

function readCronFields(fields: string[]): { line: string; years: number[] | undefined } {
  const [minute = '', hour = '', day = '', month = '', weekday = '', year = ''] = fields
  if (fields.length !== 6) {
    throw new RangeError(
      `has ${fields.length} fields, not six: minutes, hours, day of the month, month, day of the week, year`,
    )
  }
  const isAny = (text: string): boolean => text === '?' || text === '*'
  if (!isAny(day) && !isAny(weekday))
    throw new RangeError('names both a day of the month and a day of the week; one must be ?')
  const line = [
    timeField(minute, MINUTES),
    timeField(hour, HOURS),
    isAny(day) ? '*' : dayField(day),
    valuesOf(month, MONTHS),
    isAny(weekday) ? '*' : weekdayField(weekday),
  ]
  return { line: line.join(' '), years: year === '*' ? undefined : valuesOf(year, YEARS) }
}

/** A `*` or a step stays as it is written, since that decides how the line meets a change of the clocks. */
function timeField(text: string, field: Field): string {
  const values = valuesOf(text, field)
  return /^(\*|(\*|\d+)\/\d+|0-23)$/.test(text) ? text : values.join()
}

function dayField(text: string): string {
  if (text === 'L' || text === 'LW') return text
  return /^\d+W$/.test(text) ? `${numberOf(text.slice(0, -1), DAYS)}W` : valuesOf(text, DAYS).join()
}

/** AWS's Sunday is 1, and ours is 0. */
function weekdayField(text: string): string {
  const [, day, which] = /^(\d|[A-Z]{3})(L|#[1-5])$/.exec(text) ?? []
  if (day) return `${numberOf(day, WEEKDAYS) - 1}${which}`
  return valuesOf(text === 'L' ? 'SAT' : text, WEEKDAYS)
    .map((value) => value - 1)
    .join()
}

/** A range may go round the end, as in FRI-MON. */
function valuesOf(text: string, field: Field): number[] {
  const span = field.most - field.least + 1
  const values = text.split(',').flatMap((part) => {
    const [, from, to, step] = /^(\*|\w+)(?:-(\w+))?(?:\/(\d+))?$/.exec(part) ?? []
    if (from === undefined || (from === '*' && to)) throw faultOf(part, field)
    if (step && !(Number(step) >= 1 && Number(step) < span))
      throw new RangeError(`has the step ${step} in its ${field.name}`)
    const first = from === '*' ? field.least : numberOf(from, field)
    const last = to ? numberOf(to, field) : from === '*' || step ? field.most : first
    if (last < first && field === YEARS) throw new RangeError('has a range of years that ends before it begins')
    const length = Math.floor(((last - first + span) % span) / Number(step ?? 1)) + 1
    return Array.from(
      { length },
      (_, index) => ((first - field.least + index * Number(step ?? 1)) % span) + field.least,
    )
  })
  return [...new Set(values)].sort((a, b) => a - b)
}

function numberOf(text: string, field: Field): number {
  const value = /^\d+$/.test(text) ? Number(text) : (field.words?.indexOf(text) ?? -1) + field.least
  if (value < field.least || value > field.most) throw faultOf(text, field)
  return value
}

function faultOf(text: string, { name, least, most }: Field): RangeError {
  const special = /^\d*(L|W)|#/.exec(text.replace('WED', ''))?.[0].at(-1)
  if (!special) return new RangeError(`has ${quote(text)} in its ${name}, which goes from ${least} to ${most}`)
  const forms = 'L, LW or 15W as the day of the month, and L, 6L or 6#3 as the day of the week'
  return new RangeError(`uses ${special} in a way that is not supported. These work, each alone in its field: ${forms}`)
}
