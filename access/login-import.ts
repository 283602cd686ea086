import { hash } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { Refusal } from '../common/errors.js'
import { Closed } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { type Static, Type } from '../common/typebox.js'
import type { Change } from '../persistence/change.js'
import { isMosquittoHash } from './password-hashes.js'
import type { Principals } from './principals.js'
import { editMqtt, MqttEdit, type MqttPermissions } from './role-topics.js'
import type { Roles } from './roles.js'
import type { Users } from './users.js'

const ROLE_PREFIX = 'mosquitto'
const ANONYMOUS_ROLE = 'anonymous'

export const ImportedUser = Closed({
  name: Type.String(),
  passwordHash: Type.String({ maxLength: 1024, description: 'As in a password file of Mosquitto' }),
  mqtt: MqttEdit,
  hasOwnRules: Type.Optional(Type.Boolean({ description: 'Gives it a role of its own, named after it' })),
})

export interface ImportVerdict {
  name: string
  status: 'created' | 'unchanged' | 'skipped'
  role?: string
  /** Why it was skipped. */
  reason?: string
}

interface Parts {
  principals: Principals
  roles: Roles
  users: Users
}

function shortHash(value: unknown): string {
  return hash('sha256', JSON.stringify(value)).slice(0, 8)
}

/** Adds another broker's logins to a change. It only ever adds: whatever has a name already stays as it is. */
export class LoginImport {
  /** The roles that it adds for users. */
  readonly newRoles = new Map<string, MqttPermissions>()
  readonly #seen = new Set<string>()
  readonly #parts: Parts
  readonly #change: Change

  constructor(parts: Parts, change: Change) {
    this.#parts = parts
    this.#change = change
  }

  addUser({ name, passwordHash, mqtt: given, hasOwnRules }: Static<typeof ImportedUser>): ImportVerdict {
    const { principals, users } = this.#parts
    if (!isMosquittoHash(passwordHash))
      throw new Refusal('invalid_request', `The password hash of ${quote(name)} is none of Mosquitto's`)
    if (this.#seen.has(name)) throw new Refusal('invalid_request', `The user ${quote(name)} is given twice`)
    this.#seen.add(name)
    const mqtt = editMqtt(given)
    const row = principals.get(name)
    if (!row) {
      const role = this.#roleFor(hasOwnRules ? name : undefined, mqtt)
      users.stageImported(this.#change, name, role, passwordHash)
      return { name, role, status: 'created' }
    }
    if (row.kind === 'user' && row.passwordHash === passwordHash && this.#hasExactly(row.role, mqtt))
      return { name, role: row.role, status: 'unchanged' }
    const other = row.kind === 'user' ? ', with another password or other rights' : ''
    const reason = `there is already a ${row.kind} ${quote(name)}${other}. It stays as it is`
    return { name, status: 'skipped', reason: `${reason}; delete it first if this login is to have the name` }
  }

  addAnonymous(given: Static<typeof MqttEdit>): ImportVerdict {
    const { roles } = this.#parts
    const name = ANONYMOUS_ROLE
    const mqtt = editMqtt(given)
    if (this.#hasExactly(name, mqtt)) return { name, status: 'unchanged' }
    if (roles.find(name))
      return {
        name,
        status: 'skipped',
        reason: `there is already a role ${name}, with other rights. It stays as it is`,
      }
    roles.stage(this.#change, { name, commands: {}, mqtt })
    return { name, status: 'created' }
  }

  /** A role of the usual name may have other rights. Then the name gets a suffix. */
  #roleFor(owner: string | undefined, mqtt: MqttPermissions): string {
    const { roles } = this.#parts
    const usual = owner === undefined ? ROLE_PREFIX : `${ROLE_PREFIX}-${owner.replace(/[^\w.-]+/g, '-').slice(0, 40)}`
    for (let attempt = 0; ; attempt++) {
      const name = attempt === 0 ? usual : `${usual}-${shortHash([owner, mqtt, attempt])}`
      if (this.#hasExactly(name, mqtt) || isDeepStrictEqual(this.newRoles.get(name), mqtt)) return name
      if (roles.find(name) || this.newRoles.has(name)) continue
      roles.stage(this.#change, { name, commands: {}, mqtt })
      this.newRoles.set(name, mqtt)
      return name
    }
  }

  #hasExactly(role: string, mqtt: MqttPermissions): boolean {
    return isDeepStrictEqual(this.#parts.roles.find(role)?.permissions, { commands: {}, mqtt })
  }
}
