import { topicFault } from '../../common/topics.js'
import type { TopicRights } from '../port.js'
import type { Session } from '../sessions/session.js'
import { decodeString } from '../wire/fields.js'
import { ProtocolError } from '../wire/packets.js'
import { Reason } from '../wire/reason-codes.js'
import type { Route, Routes } from './routes.js'

const RECENT_TOPICS = 3

export interface IncomingTopic {
  route: Route
  isPermitted: boolean
  /** The rights by which `isPermitted` was decided. */
  rights: TopicRights
}

interface Parts {
  routes: Routes
  session: Session
  mayPublish(topic: string): boolean
  maxAliases: number
}

/** Finds the route and the right for each PUBLISH of one client. Most publish to the same few topics again and again. */
export class IncomingTopics {
  readonly #parts: Parts
  readonly #recent: IncomingTopic[] = []
  #aliases: Map<number, IncomingTopic> | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The topic stands at `start`, with its length in front. */
  at(bytes: Buffer, start: number, end: number): IncomingTopic {
    for (const known of this.#recent) if (holdsAt(bytes, start, known.route.topicBytes)) return this.#refresh(known)
    const topic = decodeString(bytes.subarray(start + 2, end))
    const fault = topicFault(topic)
    if (fault) throw new ProtocolError(fault, topic === '' ? Reason.protocolError : Reason.topicNameInvalid)
    const found = this.named(topic)
    if (this.#recent.unshift(found) > RECENT_TOPICS) this.#recent.pop()
    return found
  }

  /** With a topic, the alias is set; without one, it is used (section 3.3.4). */
  aliased(alias: number, bytes: Buffer, start: number, end: number): IncomingTopic {
    const { maxAliases } = this.#parts
    if (alias === 0 || alias > maxAliases) {
      const message = `its topic alias ${alias} is not between 1 and ${maxAliases} (SIGNALBOX_MAX_TOPIC_ALIASES)`
      throw new ProtocolError(message, Reason.topicAliasInvalid) // [MQTT-3.3.2-8] [MQTT-3.3.2-9]
    }
    this.#aliases ??= new Map()
    if (end - start > 2) this.#aliases.set(alias, this.at(bytes, start, end))
    const known = this.#aliases.get(alias)
    if (!known) throw new ProtocolError(`it uses the topic alias ${alias}, which it has not set`)
    return this.#refresh(known)
  }

  named(topic: string): IncomingTopic {
    const { routes, session, mayPublish } = this.#parts
    return { route: routes.of(topic), isPermitted: mayPublish(topic), rights: session.rights }
  }

  #refresh(known: IncomingTopic): IncomingTopic {
    const { routes, session } = this.#parts
    if (known.rights !== session.rights) return Object.assign(known, this.named(known.route.topic))
    if (!routes.isCurrent(known.route)) known.route = routes.of(known.route.topic)
    return known
  }
}

function holdsAt(bytes: Buffer, start: number, expected: Buffer): boolean {
  for (let index = expected.length - 1; index >= 0; index--) {
    if (bytes[start + index] !== expected[index]) return false
  }
  return true
}
