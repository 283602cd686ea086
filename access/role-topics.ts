import { Refusal } from '../common/errors.js'
import { Closed } from '../common/shapes.js'
import { filterFault } from '../common/topics.js'
import { type Static, Type } from '../common/typebox.js'
import { fillPlaceholders, type Placeholders, placeholderFault } from './placeholders.js'
import { type Grant, GrantedTopics, type Rights, type TopicRules } from './topic-rights.js'

export const MAX_ROLE_FILTERS = 10_000

const Filters = Type.Array(Type.String(), { maxItems: MAX_ROLE_FILTERS })
const GrantEdit = Type.Unsafe<string[] | boolean>({
  ...Filters,
  type: ['array', 'boolean'],
  description: 'Filters, or true for every topic. A level may be %u or %c, for the name or the client id',
})
const RULES = {
  publish: Type.Optional(GrantEdit),
  subscribe: Type.Optional(GrantEdit),
  deny: Type.Optional(Type.Array(Type.String(), { ...Filters, description: 'Filters that win over the others' })),
}

export const MqttEdit = Closed({
  ...RULES,
  broadFilters: Type.Optional(Type.Boolean({ description: 'Grant any filter, and deliver only what is permitted' })),
  fallback: Type.Optional(Closed(RULES)),
})

/** A role's `mqtt`. What is empty or off is left out. */
export interface MqttPermissions extends TopicRules {
  broadFilters?: true
  /** Decides the topics that the rules above neither grant nor deny. */
  fallback?: TopicRules
}

type RulesEdit = Omit<Static<typeof MqttEdit>, 'broadFilters' | 'fallback'>

function rulesOf({ publish, subscribe, deny = [] }: RulesEdit): TopicRules {
  return { publish: publish || [], subscribe: subscribe || [], ...(deny.length > 0 && { deny }) }
}

export function filtersIn({ publish, subscribe, deny, fallback }: Static<typeof MqttEdit>): string[] {
  const own = [publish, subscribe, deny].flatMap((list) => (Array.isArray(list) ? list : []))
  return fallback ? [...own, ...filtersIn(fallback)] : own
}

export function grantsAny(grant: Grant | undefined): boolean {
  return grant === true || (grant?.length ?? 0) > 0
}

/** Each field of the edit replaces the one of its name. */
export function editMqtt(edit: Static<typeof MqttEdit>, old?: MqttPermissions): MqttPermissions {
  for (const filter of filtersIn(edit)) {
    const fault = filterFault(filter) ?? placeholderFault(filter)
    if (fault) throw new Refusal('invalid_topic', `mqtt: ${fault}`, { field: 'mqtt' })
  }
  const merged = { ...old, ...edit }
  const fallback = rulesOf(merged.fallback ?? {})
  return {
    ...rulesOf(merged),
    ...(merged.broadFilters && { broadFilters: true }),
    ...(Object.values(fallback).some(grantsAny) && { fallback }),
  }
}

const MAX_REMEMBERED = 1000

/** A role's topics, worked out for each of those who have the role. */
export class RoleTopics {
  readonly #mqtt: MqttPermissions
  readonly #levels: Set<string>
  readonly #known = new Map<string | boolean, Rights>()

  constructor(mqtt: MqttPermissions) {
    this.#mqtt = mqtt
    this.#levels = new Set(filtersIn(mqtt).flatMap((filter) => filter.split('/')))
  }

  ofClient(username: string | undefined, clientId: string): Rights {
    return this.#rights({ username, clientId }, this.#mqtt.broadFilters ?? false)
  }

  /** For shadows over HTTP, schedules and reactions. They have no client id, and a filter of theirs is never broad. */
  ofUser(username: string): Rights {
    return this.#rights({ username }, false)
  }

  #rights(given: Placeholders, broadFilters: boolean): Rights {
    const username = this.#levels.has('%u') ? given.username : undefined
    const clientId = this.#levels.has('%c') ? given.clientId : undefined
    const key = (username ?? clientId) === undefined ? broadFilters : JSON.stringify([username, clientId, broadFilters])
    const known = this.#known.get(key)
    if (known) return known
    const fill = (filters: readonly string[]): string[] => fillPlaceholders(filters, { username, clientId })
    const filled = ({ publish, subscribe, deny = [] }: TopicRules): TopicRules => ({
      publish: publish === true || fill(publish),
      subscribe: subscribe === true || fill(subscribe),
      deny: fill(deny),
    })
    const { fallback } = this.#mqtt
    const rights = new GrantedTopics([this.#mqtt, ...(fallback ? [fallback] : [])].map(filled), broadFilters)
    if (this.#known.size >= MAX_REMEMBERED) this.#known.clear()
    this.#known.set(key, rights)
    return rights
  }
}
