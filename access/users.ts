import { Refusal } from '../common/errors.js'
import { Closed, secret } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { isoTime } from '../common/time.js'
import { type Static, Type } from '../common/typebox.js'
import type { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import { hashPassword } from './password-hashes.js'
import { type Device, newestFirst, type Principals, refuseIfTaken, type User } from './principals.js'
import type { Roles } from './roles.js'
import { hashToken, newToken } from './secrets.js'
import { userNameFault } from './user-names.js'

export const ADMIN = 'admin'
const ADMINS_KEY = 'meta/admins'

const Password = Type.String({ minLength: 1, maxLength: 1024, ...secret('credential') })
const MqttOnly = Type.Optional(Type.Boolean({ description: 'Shuts the user out of HTTP, Socket.IO and the console' }))

export const NewUser = Closed({
  name: Type.String(),
  role: Type.String(),
  password: Type.Optional(Password),
  mqttOnly: MqttOnly,
})
export const UserEdit = Closed({
  role: Type.Optional(Type.String()),
  password: Type.Optional(Type.Unsafe<string | null>({ ...Password, type: ['string', 'null'] })),
  mqttOnly: MqttOnly,
})

type Account = Pick<User, 'role' | 'passwordHash' | 'mqttOnly'>

interface Parts {
  runtime: Runtime
  principals: Principals
  roles: Roles
}

/** The register of users and their credentials. */
export class Users {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get(name: string): User {
    return asUser(this.#parts.principals.get(name), name)
  }

  all(): User[] {
    return newestFirst(this.#parts.principals.all().filter((row) => row.kind === 'user'))
  }

  async create(
    { name, role, password, mqttOnly }: Static<typeof NewUser>,
    token = newToken(),
  ): Promise<{ user: User; token: string }> {
    const passwordHash = password === undefined ? null : await hashPassword(password)
    const user = await this.#parts.principals.update(name, () =>
      this.draft(name, { role, passwordHash, mqttOnly }, token),
    )
    return { user, token }
  }

  /** A new user, checked but not stored. */
  draft(name: string, account: Account, token: string): User {
    checkName(name)
    refuseIfTaken(this.#parts.principals.get(name))
    return this.edited(this.#blank(name, token), account)
  }

  /** The user as it would be. Nothing is stored. */
  edited(user: User, { role, ...rest }: Partial<Account>): User {
    return checked({ ...user, ...rest, role: role === undefined ? user.role : this.#parts.roles.resolve(role) })
  }

  /** Has the change fail if an admin is lost meanwhile, or if another change with this guard is stored first. */
  async guardAdmins(change: Change): Promise<void> {
    change.put(ADMINS_KEY, '', (await this.#parts.runtime.store.get(ADMINS_KEY))?.version ?? 0)
  }

  /** Adds a user for MQTT only, with a password that was hashed elsewhere and a token that nobody is shown. */
  stageImported(change: Change, name: string, role: string, passwordHash: string): void {
    checkName(name)
    const user = { ...this.#blank(name, newToken()), role, passwordHash, mqttOnly: true }
    this.#parts.principals.stageNew(change, name, user)
  }

  async edit(name: string, { role, password, mqttOnly }: Static<typeof UserEdit>): Promise<User> {
    const passwordHash = password ? await hashPassword(password) : null
    return this.#revise(name, (user) =>
      this.edited(user, { role, mqttOnly: mqttOnly ?? user.mqttOnly, ...(password !== undefined && { passwordHash }) }),
    )
  }

  async remove(name: string): Promise<User> {
    const user = this.get(name)
    await this.#revise(name, () => undefined)
    return user
  }

  async replaceToken(name: string): Promise<{ user: User; token: string }> {
    const token = newToken()
    return { user: await this.#revise(name, (user) => ({ ...user, tokenHash: hashToken(token) })), token }
  }

  /** Makes `admin` an admin with this token, whatever became of that user. */
  async restoreAdmin(token: string): Promise<void> {
    const tokenHash = hashToken(token)
    const current = this.#parts.principals.user(ADMIN)
    if (current?.tokenHash === tokenHash && current.role === ADMIN) return
    await this.#parts.principals.update(ADMIN, (row) => {
      if (row?.kind === 'device') refuseIfTaken(row)
      if (row?.kind === 'user' && row.mqttOnly) {
        const message = `The user ${ADMIN} is for MQTT only, and devices may hold its password, so it is not made an admin`
        throw new Refusal('conflict', `${message}. Another admin can delete or change it`)
      }
      return row?.kind === 'user' ? { ...row, role: ADMIN, tokenHash } : this.#blank(ADMIN, token)
    })
  }

  #blank(name: string, token: string): User {
    const { ids, clock } = this.#parts.runtime
    const identity = { name, uid: ids.next(), tokenHash: hashToken(token), createdAt: isoTime(clock.now()) }
    return { kind: 'user', ...identity, role: ADMIN, passwordHash: null }
  }

  async #revise<Next extends User | undefined>(name: string, revise: (user: User) => Next): Promise<Next> {
    const { runtime, principals } = this.#parts
    // Each loss of an admin raises this record's version, so two admins cannot remove each other at once.
    const guard = await runtime.store.get(ADMINS_KEY)
    return principals.update(name, (row, change: Change) => {
      const user = asUser(row, name)
      const next = revise(user)
      if (user.role !== ADMIN || next?.role === ADMIN) return next
      if (this.all().filter(({ role }) => role === ADMIN).length === 1) {
        throw new Refusal('last_admin', `${quote(name)} is the last admin. Make another first`)
      }
      change.put(ADMINS_KEY, '', guard?.version ?? 0)
      return next
    })
  }
}

function checkName(name: string): void {
  const fault = userNameFault(name)
  if (fault) throw new Refusal('invalid_request', `"name" ${fault}, but is ${quote(name)}`, { field: 'name' })
}

/** Else the last admin could be shut out. */
function checked(user: User): User {
  if (!user.mqttOnly || user.role !== ADMIN) return user
  throw new Refusal('invalid_request', 'An admin cannot be for MQTT only: set "mqttOnly" to false', {
    field: 'mqttOnly',
  })
}

function asUser(row: Device | User | undefined, name: string): User {
  if (row?.kind !== 'user') throw new Refusal('unknown_user', `There is no user ${quote(name)}`)
  return row
}
