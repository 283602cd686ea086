import { InvalidArgumentError } from 'commander'
import { DAY, HOUR, MINUTE } from '../../common/clock.js'
import { SetupError } from '../../common/errors.js'
import { SUN_EVENTS } from '../../common/sun.js'
import { readEdge, WEEKDAYS, type Weekday } from '../../common/time-of-day.js'
import type { TimingInput } from '../../scheduler/timing.js'
import { readDuration } from './timed.js'

const PERIODS: Record<string, string> = { hour: 'hourly', day: 'daily', week: 'weekly', month: 'monthly' }
const DAY_NAMES = ['monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday', 'sunday']

export interface TimingFlags {
  at?: string
  on?: Weekday[]
  offset?: number
  location?: string
  every?: string
  cron?: string
  timezone?: string
  days?: number
}

/** Such as `mon,wed,fri`, `Monday and Friday` or `mon-fri`. */
export function readDays(text: string, earlier: Weekday[] = []): Weekday[] {
  const indexOf = (name: string): number => {
    const index = DAY_NAMES.findIndex((day) => name.length >= 3 && `${day}s`.startsWith(name))
    if (index === -1) throw new InvalidArgumentError('Give days such as mon,wed,fri or mon-fri.')
    return index
  }
  const parts = text
    .trim()
    .toLowerCase()
    .replace(/\s*-\s*/g, '-')
    .split(/[\s,]+(?:and\s+)?/)
  const days = parts.flatMap((part) => {
    const [first = 0, last = first] = part.split('-').map(indexOf)
    return Array.from({ length: ((last - first + 7) % 7) + 1 }, (_, step) => WEEKDAYS[(first + step) % 7])
  })
  return WEEKDAYS.filter((day) => days.includes(day) || earlier.includes(day))
}

export function readOffset(text: string): number {
  return Math.round(readDuration(text.replace(/^\s*[+−-]/, ''))) * (/^\s*[−-]/.test(text) ? -1 : 1)
}

export function timingOf({ at, on, offset, location, every, cron, timezone, days: endAfter }: TimingFlags): object {
  if ((at === undefined) === (cron === undefined))
    throw new SetupError('Give either --at, with --every if it is to repeat, or --cron')
  const shared = { offset, location, timezone, endAfter }
  const edge = at === undefined ? undefined : readEdge(at)
  const recurring = every && (PERIODS[every] ?? every)
  if (typeof edge === 'number' && !on && !every)
    throw new SetupError(
      'A time of day needs --every day or --on mon,fri. To run once, give a date too: "2027-06-05 22:00"',
    )
  if (edge === undefined) {
    if (on) throw new SetupError(`--on goes with a time of day: --at 06:30, or one of ${SUN_EVENTS.join(', ')}`)
    return { ...shared, time: at, recurring, cron }
  }
  if (recurring && recurring !== 'daily') throw new SetupError('With a time of day, choose the days with --on')
  if (typeof edge !== 'number') return { ...shared, sun: edge, days: on }
  const days = on?.map((day) => (WEEKDAYS.indexOf(day) + 1 + Math.floor(edge / DAY)) % 7).join() ?? '*'
  const second = (edge % MINUTE) / 1000
  const line = `${Math.floor((edge % HOUR) / MINUTE)} ${Math.floor(edge / HOUR) % 24} * * ${days}`
  return { ...shared, cron: second ? `${second} ${line}` : line }
}

export function describeTiming({ sun, offset, days, cron, recurring }: TimingInput): string {
  if (!sun) return cron ?? recurring ?? 'once'
  const shift = offset ? `${Math.abs(offset) / 60} min ${offset < 0 ? 'before' : 'after'} ` : ''
  return `${shift}${sun}${days ? ` on ${days.join(',')}` : ''}`
}
