import { escapePlaceholders, isPlaceholder } from '../../access/placeholders.js'
import type { MqttPermissions } from '../../access/role-topics.js'
import { quote } from '../../common/text.js'
import { filterFault, overlap } from '../../common/topics.js'
import { faultAt, firstWord, type Line, type MosquittoFiles, type Place } from './files.js'

type Rules = Record<'publish' | 'subscribe' | 'deny', string[]>

export interface Acl {
  /** The `topic` lines before the first `user`. */
  anonymous: Rules
  users: Map<string, { rules: Rules; at: Place }>
  patterns: Rules
}

const LISTS = new Map<string, (keyof Rules)[]>([
  ['read', ['subscribe']],
  ['write', ['publish']],
  ['readwrite', ['publish', 'subscribe']],
  ['deny', ['deny']],
])

const noRules = (): Rules => ({ publish: [], subscribe: [], deny: [] })

function mapRules({ publish, subscribe, deny }: Rules, map: (list: string[], right: keyof Rules) => string[]): Rules {
  return { publish: map(publish, 'publish'), subscribe: map(subscribe, 'subscribe'), deny: map(deny, 'deny') }
}

function replaceLevels(filter: string, replace: (level: string) => string): string {
  return filter.split('/').map(replace).join('/')
}

/** A faulty grant is left out. Any other faulty line stops the import, since it may have been meant to restrict. */
export function readAclFile(files: MosquittoFiles, file: string): Acl {
  const acl: Acl = { anonymous: noRules(), users: new Map(), patterns: noRules() }
  let current = acl.anonymous
  for (const line of files.lines(file)) {
    const [keyword, rest] = firstWord(line.text)
    if (!rest || !['user', 'topic', 'pattern'].includes(keyword))
      throw faultAt(line, 'this is none of "user <name>", "topic [access] <topic>" and "pattern [access] <topic>"')
    if (keyword === 'user') {
      const user = acl.users.get(rest) ?? { rules: noRules(), at: line }
      acl.users.set(rest, user)
      current = user.rules
    } else {
      const [access, filter] = firstWord(rest)[1] ? firstWord(rest) : ['readwrite', rest]
      const lists = LISTS.get(access)
      if (!lists) throw faultAt(line, `the access must be read, write, readwrite or deny, not ${quote(access)}`)
      const read = readFilter(files, line, filter, { isPattern: keyword === 'pattern', isDenial: access === 'deny' })
      if (read) for (const list of lists) (keyword === 'pattern' ? acl.patterns : current)[list].push(read)
    }
  }
  return acl
}

function readFilter(
  files: MosquittoFiles,
  line: Line,
  filter: string,
  { isPattern, isDenial }: { isPattern: boolean; isDenial: boolean },
): string | undefined {
  const fault = filterFault(filter)
  if (fault && isDenial) throw faultAt(line, fault)
  if (fault) return void files.remark(line, fault)
  if (!isPattern) {
    if (filter.split('/').some(isPlaceholder))
      files.remark(line, 'kept with %u and %c as plain text, since Mosquitto fills them in only in a "pattern" line')
    return escapePlaceholders(filter)
  }
  // Mosquitto 2.0 fills in a part of a level and 2.1 does not, so this keeps within both.
  const widened = replaceLevels(filter, (level) => (/%[uc]/.test(level) && !isPlaceholder(level) ? '+' : level))
  if (widened === filter) return filter
  files.remark(line, `%u and %c must be whole levels${isDenial ? `, so this denies all of ${quote(widened)}` : ''}`)
  return isDenial ? widened : undefined
}

/** The patterns as they apply to one login, or to anonymous clients. */
function patternsFor({ patterns }: Acl, name: string | undefined, isNameClientId: boolean): Rules {
  if (name && /[+#]/.test(name)) return noRules()
  return mapRules(patterns, (list, right) =>
    list.flatMap((given) => {
      const filter = isNameClientId ? replaceLevels(given, (level) => (level === '%c' ? '%u' : level)) : given
      if (!filter.split('/').includes('%u') || (name && !name.includes('/'))) return [filter]
      // Mosquitto 2.0 fills in a name with slashes and 2.1 does not.
      const filled = (level: string): string => (level === '%u' ? escapePlaceholders(name ?? '') : level)
      return name && right === 'deny' ? [replaceLevels(filter, filled)] : []
    }),
  )
}

/** Mosquitto asks a client's own lines first and then the patterns, and grants every subscription. */
export function rightsIn(acl: Acl | undefined, name: string | undefined, isNameClientId: boolean): MqttPermissions {
  if (!acl) return { publish: ['#'], subscribe: ['#'], broadFilters: true }
  const own = (name === undefined ? acl.anonymous : acl.users.get(name)?.rules) ?? noRules()
  const patterns = patternsFor(acl, name, isNameClientId)
  const overrulesPattern = patterns.deny
    .map((filter) => replaceLevels(filter, (level) => (isPlaceholder(level) ? '+' : level)))
    .some((denied) => [...own.publish, ...own.subscribe].some((granted) => overlap(denied, granted)))
  if (overrulesPattern) return { ...own, broadFilters: true, fallback: patterns }
  return { ...mapRules(own, (list, right) => [...new Set([...list, ...patterns[right]])]), broadFilters: true }
}
