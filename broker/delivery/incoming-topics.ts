import { topicFault } from '../../common/topics.js'
import type { TopicRights } from '../port.js'
import type { Session } from '../sessions/session.js'
import { decodeString } from '../wire/fields.js'
import { ProtocolError } from '../wire/packets.js'
import { Reason } from '../wire/reason-codes.js'
import type { Route, Routes } from './routes.js'

/** A topic that is shorter than this cannot have too many levels. */
const PLAIN_TOPIC_BYTES = 100
const [HASH, PLUS] = [35, 43]

let lastPermit = 0

/** A client that publishes. */
export interface Publishing {
  readonly session: Session
  mayPublish(topic: string): boolean
}

/** Finds the route and the right for each PUBLISH of one client. */
export class IncomingTopics {
  readonly #routes: Routes
  readonly #client: Publishing
  #last: Route | undefined
  #aliases: Map<number, Route> | undefined
  #rights: TopicRights | undefined
  /** Stands for this client with its present rights. Most topics have one publisher, whose permit their route keeps. */
  #permit = 0

  constructor(routes: Routes, client: Publishing) {
    this.#routes = routes
    this.#client = client
  }

  /** The topic stands at `start`, with its length in front. */
  at(bytes: Buffer, start: number, end: number): Route {
    const last = this.#last
    this.#last =
      last && holdsAt(bytes, start, last.topicBytes)
        ? this.#current(last)
        : this.#routes.of(topicAt(bytes, start + 2, end))
    return this.#last
  }

  /** With a topic, the alias is set; without one, it is used (section 3.3.4). */
  aliased(alias: number, maxAliases: number, bytes: Buffer, start: number, end: number): Route {
    if (alias === 0 || alias > maxAliases) {
      const message = `its topic alias ${alias} is not between 1 and ${maxAliases} (SIGNALBOX_MAX_TOPIC_ALIASES)`
      throw new ProtocolError(message, Reason.topicAliasInvalid) // [MQTT-3.3.2-8] [MQTT-3.3.2-9]
    }
    this.#aliases ??= new Map()
    const known = end - start > 2 ? this.at(bytes, start, end) : this.#aliases.get(alias)
    if (!known) throw new ProtocolError(`it uses the topic alias ${alias}, which it has not set`)
    const route = this.#current(known)
    this.#aliases.set(alias, route)
    return route
  }

  isPermitted(route: Route): boolean {
    const { session } = this.#client
    if (this.#rights !== session.rights) {
      this.#rights = session.rights
      this.#permit = ++lastPermit
    }
    if (route.permit !== this.#permit && this.#client.mayPublish(route.topic)) route.permit = this.#permit
    return route.permit === this.#permit
  }

  #current(route: Route): Route {
    return this.#routes.isCurrent(route) ? route : this.#routes.of(route.topic)
  }
}

function topicAt(bytes: Buffer, start: number, end: number): string {
  let isPlain = end > start && end - start < PLAIN_TOPIC_BYTES
  for (let index = start; index < end && isPlain; index++) {
    const byte = bytes[index] as number
    isPlain = byte > 0 && byte < 0x80 && byte !== HASH && byte !== PLUS
  }
  if (isPlain) return bytes.toString('latin1', start, end)
  const topic = decodeString(bytes.subarray(start, end))
  const fault = topicFault(topic)
  if (fault) throw new ProtocolError(fault, topic === '' ? Reason.protocolError : Reason.topicNameInvalid)
  return topic
}

function holdsAt(bytes: Buffer, start: number, expected: Buffer): boolean {
  for (let index = expected.length - 1; index >= 0; index--) {
    if (bytes[start + index] !== expected[index]) return false
  }
  return true
}
