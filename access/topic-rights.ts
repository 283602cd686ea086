import type { TopicRights } from '../broker/port.js'
import { printable, shorten } from '../common/text.js'
import { covers } from '../common/topics.js'
import type { TopicLists } from './principals.js'

const SHADOW_REQUESTS = ['get', 'update', 'delete']
const MOST_NAMED = 8
const JOB_NEWS = ['accepted', 'rejected', 'notify', 'notify-next']

/** `true` is every topic, those that start with `$` too. */
export type Grant = true | string[]

export interface TopicRules {
  publish: Grant
  subscribe: Grant
  deny?: string[]
}

export interface Rights extends TopicRights {
  /** Whether a deny rule, and not just the lack of a grant, keeps a topic from being received. */
  denies(topic: string): boolean
}

/** `$SYS`, the events, ended commands, and the replies and notifications of shadows and jobs: whoever reads those must be able to trust them. */
function isServerOnly(topic: string): boolean {
  if (!topic.startsWith('$')) return false
  const levels = topic.split('/')
  if (levels[0] === '$SYS' || (levels[0] === '$aws' && levels[1] === 'events')) return true
  if (levels[0] === '$signalbox') return levels[1] === 'commands' || levels[1] === 'alerts'
  if (levels[0] !== '$aws' || levels[1] !== 'things') return false
  if (levels[3] === 'jobs') return JOB_NEWS.includes(levels.at(-1) as string)
  if (levels[3] !== 'shadow') return false
  const [request = '', reply] = levels.slice(levels[4] === 'name' ? 6 : 4)
  return SHADOW_REQUESTS.includes(request) && reply !== undefined
}

/** The first set of rules that denies or grants a topic decides, and within a set, denial comes first. */
export class GrantedTopics implements Rights {
  readonly grantsBroadFilters: boolean
  readonly #grantsEveryFilter: boolean
  readonly #rules: TopicRules[]

  constructor(rules: TopicRules[], grantsEveryFilter = false) {
    this.#grantsEveryFilter = grantsEveryFilter
    this.grantsBroadFilters = grantsEveryFilter || rules.some(({ deny = [] }) => deny.length > 0)
    this.#rules = rules
  }

  mayPublish(topic: string): boolean {
    return this.#decide('publish', topic) === true && !isServerOnly(topic)
  }

  maySubscribe(filter: string): boolean {
    return this.#grantsEveryFilter || this.#decide('subscribe', filter) === true
  }

  mayReceive(topic: string): boolean {
    return this.#decide('subscribe', topic) === true
  }

  denies(topic: string): boolean {
    return this.#decide('subscribe', topic) === false
  }

  /** For whoever was refused a topic: what stands against it, or what they may use instead. */
  explain(right: 'publish' | 'subscribe', topic: string): string {
    if (right === 'publish' && isServerOnly(topic)) return 'Only the server publishes there'
    if (this.#decide(right, topic) === false) return 'Its role denies that topic'
    const granted = this.#rules.flatMap(({ [right]: grant }) => (grant === true ? '#' : grant))
    const named = granted.slice(0, MOST_NAMED).map((filter) => printable(shorten(filter)))
    const more = granted.length > MOST_NAMED ? ` and ${granted.length - MOST_NAMED} more` : ''
    return `It may ${right} to ${named.join(', ') || 'no topic'}${more}`
  }

  #decide(right: 'publish' | 'subscribe', topicOrFilter: string): boolean | undefined {
    for (const rules of this.#rules) {
      const grant = rules[right]
      if (rules.deny && covers(rules.deny, topicOrFilter)) return false
      if (grant === true || covers(grant, topicOrFilter)) return true
    }
    return undefined
  }
}

export function deviceRights(id: string, ...lists: TopicLists[]): Rights {
  const shadows = `$aws/things/${id}/shadow/#`
  // Unlike a spread, concat leaves no spare room in arrays that each connection keeps.
  const publish = [shadows].concat(...lists.map((list) => list.publish))
  const subscribe = [shadows].concat(...lists.map((list) => list.subscribe))
  return new GrantedTopics([{ publish, subscribe }])
}
