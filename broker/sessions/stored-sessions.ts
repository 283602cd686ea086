import { Refusal } from '../../common/errors.js'
import type { Limits } from '../../common/limits.js'
import type { Principal } from '../port.js'
import type { Session } from './session.js'

/** The persistent sessions, by client id and by owner, within the limits on their number. */
export class StoredSessions {
  readonly #limits: Limits
  readonly #byClientId = new Map<string, Session>()
  readonly #byOwner = new Map<string, Set<Session>>()

  constructor(limits: Limits) {
    this.#limits = limits
  }

  get(clientId: string): Session | undefined {
    return this.#byClientId.get(clientId)
  }

  all(): IterableIterator<Session> {
    return this.#byClientId.values()
  }

  ownedBy(name: string): Session[] {
    return [...(this.#byOwner.get(name) ?? [])]
  }

  add(session: Session): void {
    const { clientId, principal } = session.record
    this.#byClientId.set(clientId, session)
    this.#byOwner.set(principal.name, (this.#byOwner.get(principal.name) ?? new Set<Session>()).add(session))
  }

  remove(session: Session): void {
    const { clientId, principal } = session.record
    const owned = this.#byOwner.get(principal.name)
    this.#byClientId.delete(clientId)
    owned?.delete(session)
    if (owned?.size === 0) this.#byOwner.delete(principal.name)
  }

  /** The session that must end before its owner may begin another, if one must. Throws if none can. */
  toMakeRoomFor({ kind, name }: Principal): { session: Session; setting: string } | undefined {
    const owned = kind === 'device' || kind === 'guest' ? this.#byOwner.get(name) : undefined
    const hasTooMany = (owned?.size ?? 0) >= this.#limits.maxDeviceSessions
    if (!hasTooMany && this.#byClientId.size < this.#limits.maxSessions) return undefined
    const setting = hasTooMany ? 'SIGNALBOX_MAX_DEVICE_SESSIONS' : 'SIGNALBOX_MAX_SESSIONS'
    let session: Session | undefined
    for (const each of owned ?? []) {
      if ((each.record.idleSince ?? Infinity) < (session?.record.idleSince ?? Infinity)) session = each
    }
    if (session) return { session, setting }
    throw new Refusal('too_many_sessions', `There is no room for another persistent session (${setting})`)
  }
}
