import { Refusal } from './errors.js'
import { quote } from './text.js'

const MAX_LEVELS = 100
const MAX_BYTES = 65_535
const [HASH, PLUS, SLASH] = [35, 43, 47]
const LONE_SURROGATE = /\p{Surrogate}/u

/** Why `topic` cannot be published to, if it cannot. */
export function topicFault(topic: string): string | undefined {
  if (topic.includes('+') || topic.includes('#')) return `the topic ${quote(topic)} has a wildcard (+ or #)`
  return nameFault(topic)
}

/** Why `filter` cannot be subscribed to, if it cannot. */
export function filterFault(filter: string): string | undefined {
  const levels = filter.split('/')
  const misplaced = levels.some(
    (level, index) => (level.length > 1 && /[+#]/.test(level)) || (level === '#' && index < levels.length - 1),
  )
  if (misplaced) return `in the filter ${quote(filter)}, + must be a whole level and # the whole last level`
  return nameFault(filter)
}

/**
 * MQTT allows a space at either end of a topic, but in a setting it is a slip that nobody can see. Those in `stored`
 * pass, so that a record which has one can still be edited.
 */
export function refusePadded(field: string, typed: readonly string[], stored: readonly string[] = []): void {
  const padded = typed.find((each) => each !== each.trim() && !stored.includes(each))
  if (padded === undefined) return
  const message = `${quote(padded)} ${padded === padded.trimEnd() ? 'starts' : 'ends'} with a space, which counts in MQTT`
  throw new Refusal('invalid_topic', `${field}: ${message}. Remove the space`, { field })
}

function nameFault(name: string): string | undefined {
  if (name === '') return 'the topic is empty'
  if (name.includes('\0') || LONE_SURROGATE.test(name)) return `the topic ${quote(name)} has a character MQTT forbids`
  if (name.length < MAX_LEVELS) return undefined
  if (Buffer.byteLength(name) > MAX_BYTES) return `the topic is longer than ${MAX_BYTES} bytes`
  return name.split('/').length > MAX_LEVELS ? `the topic has more than ${MAX_LEVELS} levels` : undefined
}

export function isShared(filter: string): boolean {
  return filter.startsWith('$share/')
}

/** The `<filter>` of `$share/<group>/<filter>`, if it has that form [MQTT-4.8.2-1] [MQTT-4.8.2-2]. */
export function sharedFilterOf(filter: string): string | undefined {
  return isShared(filter) ? /^\$share\/[^/+#]+\/(.+)$/s.exec(filter)?.[1] : undefined
}

/** Compares in place, since this is asked for many messages. */
export function matches(filter: string, topic: string): boolean {
  let at = 0
  for (let index = 0; index < filter.length; index++) {
    const code = filter.charCodeAt(index)
    if (code !== PLUS && code !== HASH) {
      // `a/#` matches `a` too.
      if (code !== topic.charCodeAt(at++))
        return at > topic.length && index === filter.length - 2 && filter.endsWith('/#')
    } else if (index === 0 && topic.startsWith('$')) {
      return false // [MQTT-4.7.2-1]
    } else if (code === HASH) {
      return true
    } else {
      while (at < topic.length && topic.charCodeAt(at) !== SLASH) at++
    }
  }
  return at === topic.length
}

/** Whether any of the filters matches the topic, or they together match every topic that the filter does. */
export function covers(filters: readonly string[], topicOrFilter: string): boolean {
  if (filters.length === 0) return false
  if (!topicOrFilter.includes('+') && !topicOrFilter.includes('#'))
    return filters.some((filter) => matches(filter, topicOrFilter))
  // A device mostly asks for just what it has been granted.
  if (filters.includes(topicOrFilter)) return true
  const candidates = filters.map((filter) => filter.split('/'))
  return covered(topicOrFilter.split('/'), 0, candidates)
}

function covered(levels: readonly string[], depth: number, candidates: readonly string[][]): boolean {
  const level = levels[Math.min(depth, levels.length - 1)] as string
  const ended = depth >= levels.length && level !== '#'
  // [MQTT-4.7.2-1] a leading wildcard does not match a topic that starts with $
  const wildcardsApply = depth > 0 || !level.startsWith('$')
  if (wildcardsApply && candidates.some((filter) => filter[depth] === '#')) return true
  const endsHere = candidates.some((filter) => filter.length === depth)
  if (ended) return endsHere
  // `a/#` matches `a` too, but `#` and `/#` have no such parent: the empty topic does not exist.
  const matchesParent = level === '#' && depth > 0 && !(depth === 1 && levels[0] === '')
  if (matchesParent && !endsHere) return false
  const deeper = candidates.filter((filter) => filter[depth] === level || (wildcardsApply && filter[depth] === '+'))
  return deeper.length > 0 && covered(levels, depth + 1, deeper)
}

/** Whether some topic matches both filters. */
export function overlap(one: string, other: string): boolean {
  if (one.startsWith('$') !== other.startsWith('$')) return false
  const [first, second] = [one.split('/'), other.split('/')]
  for (let index = 0; index < Math.max(first.length, second.length); index++) {
    const [a, b] = [first[index], second[index]]
    if (a === '#' || b === '#') return true
    if (a === undefined || b === undefined || (a !== b && a !== '+' && b !== '+')) return false
  }
  return true
}
