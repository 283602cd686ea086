import type { TopicRights } from '../broker/port.js'
import { FilterSet } from '../common/topics.js'
import type { TopicLists } from './principals.js'

const SHADOW_REQUESTS = ['get', 'update', 'delete']

/** `true` is every topic, those that start with `$` too. */
export type Grant = true | readonly string[]

/** `$SYS`, the events and the shadow replies: whoever reads those must be able to trust them. */
function isServerOnly(topic: string): boolean {
  if (!topic.startsWith('$')) return false
  const levels = topic.split('/')
  if (levels[0] === '$SYS' || (levels[0] === '$aws' && levels[1] === 'events')) return true
  if (levels[0] !== '$aws' || levels[1] !== 'things' || levels[3] !== 'shadow') return false
  const [request = '', reply] = levels.slice(levels[4] === 'name' ? 6 : 4)
  return SHADOW_REQUESTS.includes(request) && reply !== undefined
}

class GrantedTopics implements TopicRights {
  readonly grantsBroadFilters = false
  readonly #publish: FilterSet | true
  readonly #subscribe: FilterSet | true

  constructor(publish: Grant, subscribe: Grant) {
    this.#publish = publish === true || new FilterSet(publish)
    this.#subscribe = subscribe === true || new FilterSet(subscribe)
  }

  mayPublish(topic: string): boolean {
    return (this.#publish === true || this.#publish.covers(topic)) && !isServerOnly(topic)
  }

  maySubscribe(filter: string): boolean {
    return this.#subscribe === true || this.#subscribe.covers(filter)
  }

  mayReceive(topic: string): boolean {
    return this.maySubscribe(topic)
  }
}

export function topicRights(publish: Grant, subscribe: Grant): TopicRights {
  return new GrantedTopics(publish, subscribe)
}

export function deviceRights(id: string, ...lists: TopicLists[]): TopicRights {
  const shadows = `$aws/things/${id}/shadow/#`
  return topicRights(
    [shadows, ...lists.flatMap((list) => list.publish)],
    [shadows, ...lists.flatMap((list) => list.subscribe)],
  )
}
