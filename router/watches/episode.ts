import { HOUR, SECOND } from '../../common/clock.js'
import type { Json } from '../../common/json.js'
import type { Watch } from './watch.js'

/** A shorter absence is a new connection that took over from the old. */
const LEAST_ABSENCE_MS = SECOND
/** The time that devices get to come back when the server has cut them off. */
const RECONNECT_MS = 30 * SECOND
/** A reading may have been lost while the server was down, so silence counts afresh. Without a bound, daily restarts would hide it. */
const MOST_RECOUNTED_MS = HOUR

/** One stretch of time in which what is watched holds for one device. */
export interface Episode {
  /** An `online` watch first has to see the device go: it is `leaving` until that counts, and then `away`. */
  phase: 'pending' | 'fired' | 'leaving' | 'away'
  since: number
  /** The server's downtime until `since`. */
  downMs: number
  dueAt?: number | undefined
  isCutOff?: true | undefined
  isEcho?: true | undefined
}

/** What is known of one device at one moment. */
export interface Facts {
  now: number
  downMs: number
  upSince: number
  /** Whether the condition is true, or the device offline. A reading without the field leaves that open. */
  holds?: boolean | undefined
  value?: Json | undefined
  /** Whether `clearWhen` is true, or there is none. */
  mayClear: boolean
  isEcho?: boolean | undefined
  /** For presence: whether the server has caused the absence, and whether that is older than the watch. */
  isCutOff?: boolean
  wasAway?: boolean
  /** Whether the device has ever connected, or for silence, whether readings are expected of it. */
  isKnown?: boolean
  heardAt?: number | undefined
}

export interface Step {
  next: Episode | undefined
  event?: 'fire' | 'clear'
}

/** What becomes of an episode. It is a pure function, and a second call with its result changes nothing. */
export function advance(watch: Watch, old: Episode | undefined, facts: Facts): Step {
  const { silent, online } = watch.when
  const follow = silent ? followSilence : online ? followReturn : followTruth
  const followed = follow(watch, old, facts)
  if (old?.phase === 'fired') {
    if (followed === old) return { next: old }
    return { next: followed && { ...followed, dueAt: dueOf(watch, followed, facts) }, event: 'clear' }
  }
  if (!followed || followed.phase === 'away') return { next: followed }
  const dueAt = dueOf(watch, followed, facts)
  const isOpen = watch.when.condition && facts.holds === undefined
  if (dueAt > facts.now || isOpen) return { next: { ...followed, dueAt } }
  if (followed.phase === 'leaving') return { next: { ...followed, phase: 'away', dueAt: undefined } }
  return { next: { ...followed, phase: 'fired', dueAt: undefined }, event: 'fire' }
}

function begin(phase: Episode['phase'], { now, downMs, isEcho }: Facts): Episode {
  return { phase, since: now, downMs, isEcho: isEcho || undefined }
}

function withCause(episode: Episode, { isCutOff }: Facts): Episode {
  return isCutOff ? { ...episode, isCutOff } : episode
}

function followTruth(_watch: Watch, old: Episode | undefined, facts: Facts): Episode | undefined {
  const { holds, mayClear, isKnown = true } = facts
  if (old?.phase === 'fired') return holds === false && mayClear ? undefined : old
  if (holds === undefined) return old
  return holds && isKnown ? withCause(old ?? begin('pending', facts), facts) : undefined
}

function followReturn(_watch: Watch, old: Episode | undefined, facts: Facts): Episode | undefined {
  const { holds: isOffline, wasAway, isKnown } = facts
  if (!isOffline) return old?.phase === 'away' ? begin('pending', facts) : old?.phase === 'leaving' ? undefined : old
  if (old?.phase === 'away') return old
  if (old?.phase === 'leaving') return withCause(old, facts)
  // One that goes again before its `for` is over has not been back.
  const isAway = old ? old.phase === 'pending' : wasAway || !isKnown
  return isAway ? begin('away', facts) : withCause(begin('leaving', facts), facts)
}

/** A reading costs no write: the time of the last one is looked up when the wait is over. */
function followSilence(watch: Watch, old: Episode | undefined, facts: Facts): Episode | undefined {
  const { heardAt, isKnown, upSince, now, mayClear } = facts
  if (!old) {
    if (!isKnown) return undefined
    return { ...begin('pending', facts), since: watch.countsDowntime ? (heardAt ?? now) : now }
  }
  if (heardAt === undefined || heardAt <= old.since) return old
  const next: Episode = { phase: 'pending', since: heardAt, downMs: heardAt < upSince ? old.downMs : facts.downMs }
  return old.phase === 'fired' && (!mayClear || dueOf(watch, next, facts) <= now) ? old : next
}

function dueOf({ when, seconds, countsDowntime }: Watch, episode: Episode, { downMs, upSince }: Facts): number {
  const { phase, since, isCutOff } = episode
  const asked = Math.round(seconds * SECOND)
  const isAbsence = when.offline || phase === 'leaving'
  if (!isAbsence && (!when.silent || countsDowntime)) return since + asked
  const least = isCutOff ? RECONNECT_MS : LEAST_ABSENCE_MS
  const wait = Math.max(phase === 'leaving' ? 0 : asked, least)
  const lost = downMs - episode.downMs
  if (lost <= 0) return since + wait
  const recounted = Math.min(wait, when.silent ? MOST_RECOUNTED_MS : RECONNECT_MS)
  // After a crash, the downtime is known only to be no longer than `lost`.
  return Math.min(Math.max(since + wait + lost, upSince + recounted), Math.max(since, upSince) + wait)
}
