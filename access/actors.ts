import { PLUGIN, type Principal } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Device, Principals, TopicLists, User } from './principals.js'
import type { Role } from './role.js'
import type { Roles } from './roles.js'
import { deviceRights, type Rights } from './topic-rights.js'

/** Someone who acts, with the rights that they have at this moment. Look it up again for each action. */
export interface Actor extends Principal {
  uid: string
  /** Devices have none. */
  role: Role | undefined
  rights: Rights
  /** Acts with a panel's token, which has none of an admin's own rights. */
  isPanel?: boolean
  /** Applies a file, which may command devices that have yet to say what they can do. */
  plansAhead?: boolean
}

/** Who made a record that will act in their name later. */
export interface Creator {
  name: string
  uid: string
}

interface Parts {
  principals: Principals
  roles: Roles
  dialectTopics(device: Device): TopicLists
}

export class Actors {
  readonly #parts: Parts
  readonly #devices = new WeakMap<Device, Actor>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  named(name: string): Actor | undefined {
    if (name === PLUGIN.name) return this.#plugin()
    const row = this.#parts.principals.get(name)
    return row && (row.kind === 'user' ? this.#user(row) : this.#device(row))
  }

  /** Has a device's rights worked out anew. */
  forget(device: Device): void {
    this.#devices.delete(device)
  }

  /** A namesake made after the creator's deletion is someone else. */
  behind({ name, uid }: Creator): Actor | undefined {
    const actor = this.named(name)
    return actor?.uid === uid ? actor : undefined
  }

  /** What a plugin publishes may do all that an admin's message may. */
  #plugin(): Actor {
    const role = this.#parts.roles.get('admin')
    return { ...PLUGIN, uid: PLUGIN.name, role, rights: role.topics.ofUser(PLUGIN.name) }
  }

  #user({ kind, name, uid, role: roleName }: User): Actor {
    const role = this.#parts.roles.orNone(roleName)
    return { kind, name, uid, role, rights: role.topics.ofUser(name) }
  }

  #device(device: Device): Actor {
    const { kind, name, uid } = device
    const actor = this.#devices.get(device) ?? {
      kind,
      name,
      uid,
      role: undefined,
      rights: deviceRights(name, this.#parts.dialectTopics(device), device.topics),
    }
    this.#devices.set(device, actor)
    return actor
  }
}

export function isAdmin({ role, isPanel }: Actor): boolean {
  return role?.name === 'admin' && !isPanel
}

/** The same answer whether or not the device exists, so that a narrow role learns nothing of the others. */
export function checkSees({ name, role }: Actor, deviceId: string): void {
  if (!role?.sees(deviceId)) throw new Refusal('forbidden', `${name} may not see the device ${quote(deviceId)}`)
}
