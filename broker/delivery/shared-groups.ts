import { hash } from 'node:crypto'
import { TopicTree } from '../../common/topic-tree.js'
import type { Session } from '../sessions/session.js'
import type { Subscription } from '../wire/client-packets.js'
import type { Envelope } from './envelope.js'
import { isFor, type Target, targetOf } from './target.js'

/** The members of one `$share/<group>/<filter>`, of whom one gets each message. */
export class SharedGroup {
  /** By session id. The one whose turn was longest ago is first. */
  readonly members = new Map<string, Target>()

  get hasQueue(): boolean {
    for (const { session, qos } of this.members.values()) if (qos > 0 && session.queue) return true
    return false
  }

  /** Members take turns: connected ones first, and of those the ones that keep up. */
  next(envelope: Envelope): Target | undefined {
    let chosen: Target | undefined
    let behind: Target | undefined
    let away: Target | undefined
    for (const member of this.members.values()) {
      const { session } = member
      if (!isFor(member, envelope) || !session.matchedTopicIsAllowed(envelope.topic)) continue
      if (!session.isConnected) {
        if (session.queue && member.qos > 0) away ??= member
      } else if (session.recipient?.isBehind) {
        behind ??= member
      } else {
        chosen = member
        break
      }
    }
    chosen ??= behind ?? away
    if (!chosen) return undefined
    this.members.delete(chosen.session.record.id)
    this.members.set(chosen.session.record.id, chosen)
    return chosen
  }
}

export class SharedGroups {
  readonly #byFilter = new TopicTree<SharedGroup, SharedGroup>()
  readonly #byId = new Map<string, SharedGroup>()

  get(id: string): SharedGroup | undefined {
    return this.#byId.get(id)
  }

  matching(topic: string): SharedGroup[] {
    return this.#byId.size > 0 ? this.#byFilter.keysMatching(topic) : []
  }

  /** `filter` is the part after the group's name. */
  join(session: Session, subscription: Subscription, filter: string): void {
    const id = groupIdOf(subscription.filter)
    const group = this.#byId.get(id) ?? new SharedGroup()
    this.#byId.set(id, group)
    this.#byFilter.set(filter, group, group)
    group.members.set(session.record.id, targetOf(session, [subscription], id))
  }

  leave(session: Session, fullFilter: string, filter: string): void {
    const id = groupIdOf(fullFilter)
    const group = this.#byId.get(id)
    if (!group?.members.delete(session.record.id) || group.members.size > 0) return
    this.#byId.delete(id)
    this.#byFilter.delete(filter, group)
  }
}

/** Short, since it goes into the key of each queued message. */
function groupIdOf(fullFilter: string): string {
  return hash('sha256', fullFilter, 'base64url').slice(0, 22)
}
