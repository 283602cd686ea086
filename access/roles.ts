import type { Static } from 'typebox'
import { Refusal } from '../common/errors.js'
import { isSameJson } from '../common/json.js'
import { Signal } from '../common/signal.js'
import { quote } from '../common/text.js'
import { refusePadded } from '../common/topics.js'
import { choiceOf } from '../common/validation.js'
import type { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import { Table } from '../runtime/table.js'
import { emptyGroupWarning } from './devices.js'
import { ANY_TYPE, type Permissions, type PermissionsEdit, type Rule, type Scope } from './permissions.js'
import type { Principals } from './principals.js'
import { Role } from './role.js'
import { editMqtt, filtersIn } from './role-topics.js'

const EVERYTHING: Permissions = {
  commands: { [ANY_TYPE]: { allowed: true } },
  mqtt: { publish: true, subscribe: true },
}
const NOTHING: Permissions = { commands: {}, mqtt: { publish: [], subscribe: [] } }
const BUILT_IN: Record<string, Permissions> = {
  admin: EVERYTHING,
  operator: EVERYTHING,
  viewer: { commands: {}, mqtt: { publish: [], subscribe: true } },
}

export interface RoleRow extends Permissions {
  name: string
}

/** The three built-in roles, and those that admins have made. */
export class Roles {
  readonly changed = new Signal<[string]>()
  readonly #table: Table<RoleRow>
  readonly #principals: Principals
  readonly #builtIn = new Map<string, Role>()
  readonly #made = new WeakMap<RoleRow, Role>()

  constructor({ runtime, principals }: { runtime: Runtime; principals: Principals }) {
    this.#table = new Table(runtime, 'role')
    this.#principals = principals
  }

  start(): Promise<void> {
    for (const [name, permissions] of Object.entries(BUILT_IN))
      this.#builtIn.set(name, new Role(name, permissions, true, this.#principals))
    this.#table.changed.listen((row, old) => this.changed.emit(((row ?? old) as RoleRow).name))
    return this.#table.start()
  }

  all(): Role[] {
    return [...this.#builtIn.values(), ...this.#table.all().map((row) => this.of(row))]
  }

  find(name: string): Role | undefined {
    const row = this.#builtIn.has(name) ? undefined : this.#table.get(name)
    return row ? this.of(row) : this.#builtIn.get(name)
  }

  of(row: RoleRow): Role {
    const known = this.#made.get(row)
    if (known) return known
    const { name, ...permissions } = row
    const role = new Role(name, permissions, false, this.#principals)
    this.#made.set(row, role)
    return role
  }

  get(name: string): Role {
    const role = this.find(name)
    if (!role) throw new Refusal('unknown_role', `There is no role ${quote(name)}`)
    return role
  }

  /** A user whose role has gone can do nothing. */
  orNone(name: string): Role {
    return this.find(name) ?? new Role(name, NOTHING, false, this.#principals)
  }

  /** The role that a request's body names. The built-in ones may be in any case. */
  resolve(name: string): string {
    const meant = this.find(name) ? name : (choiceOf(Object.keys(BUILT_IN), name) ?? name)
    this.check(meant)
    return meant
  }

  check(name: string, field = 'role'): void {
    if (this.find(name)) return
    throw new Refusal(
      'invalid_request',
      `"${field}" must be one of ${this.all()
        .map((role) => role.name)
        .join(', ')}, not ${quote(name)}`,
      { field },
    )
  }

  async edit(name: string, edit: Static<typeof PermissionsEdit>): Promise<Role> {
    this.#refuseBuiltIn(name)
    await this.#table.update(name, (row) => this.#edited(name, edit, row ?? NOTHING))
    return this.get(name)
  }

  /** A role with these permissions and no others, checked but not stored. A built-in one passes if it is as it is. */
  draft(name: string, edit: Static<typeof PermissionsEdit>): RoleRow {
    const row = this.#edited(name, edit, NOTHING)
    if (!isSameJson(row, { name, ...this.#builtIn.get(name)?.permissions })) this.#refuseBuiltIn(name)
    return row
  }

  #edited(name: string, { commands = {}, mqtt = {}, see }: Static<typeof PermissionsEdit>, base: Permissions): RoleRow {
    if (!/^[A-Za-z0-9][\w.-]{0,63}$/.test(name)) {
      throw new Refusal('invalid_request', `A role's name is 1 to 64 of A-Z a-z 0-9 _ . - and not ${quote(name)}`)
    }
    for (const [type, rule] of Object.entries(commands)) checkRule(type, rule)
    const stored = this.#table.get(name) ?? NOTHING
    refusePadded('mqtt', filtersIn(mqtt), filtersIn(stored.mqtt))
    const approvers = approversIn(stored.commands)
    for (const approver of approversIn(commands))
      if (approver !== name && !approvers.includes(approver)) this.#refuseUserAsApprover(approver)
    const rules = Object.entries({ ...base.commands, ...commands }).filter(
      (entry): entry is [string, Rule] => entry[1] !== null,
    )
    const edited = { name, commands: Object.fromEntries(rules), mqtt: editMqtt(mqtt, base.mqtt) }
    const seen = see === undefined ? base.see : seenBy(see)
    return seen ? { ...edited, see: seen } : edited
  }

  /** What its rules name that is not there. It may be added later, so this is no refusal. */
  warningOf({ permissions: { commands, see } }: Role): string | undefined {
    const groups = [...Object.values(commands), typeof see === 'object' ? see : {}].flatMap(
      ({ deviceGroups = [] }) => deviceGroups,
    )
    const unknown = [...new Set(approversIn(commands))].filter((name) => !this.find(name))
    const warnings = [
      emptyGroupWarning(this.#principals, groups),
      unknown.length > 0 && `There is no role ${unknown.map(quote).join(' or ')} to approve its commands`,
    ]
    return warnings.filter(Boolean).join('. ') || undefined
  }

  stage(change: Change, row: RoleRow): void {
    this.#table.stage(change, row.name, row)
  }

  async remove(name: string): Promise<Role> {
    const role = this.#removable(name)
    await this.#table.update(name, () => undefined)
    return role
  }

  stageRemoval(change: Change, name: string): void {
    this.#table.stage(change, this.#removable(name).name, undefined)
  }

  #removable(name: string): Role {
    const role = this.get(name)
    this.#refuseBuiltIn(name)
    const holder = this.#principals.all().find((row) => row.kind === 'user' && row.role === name)
    if (holder) throw new Refusal('conflict', `${holder.name} still has the role ${name}`)
    return role
  }

  #refuseUserAsApprover(name: string): void {
    const user = this.#principals.user(name)
    if (!user || this.find(name)) return
    const message = `"approvers" takes roles, and ${quote(name)} is a user. Their role is ${quote(user.role)}`
    throw new Refusal('invalid_request', message, { field: 'approvers' })
  }

  #refuseBuiltIn(name: string): void {
    if (Object.hasOwn(BUILT_IN, name))
      throw new Refusal('built_in_role', `The role ${name} is built in and stays as it is. Make a new one`)
  }
}

/** Unlike a rule, one that names nothing covers nothing. */
function seenBy(see: Scope | boolean | null): Permissions['see'] {
  if (typeof see === 'boolean' || see === null) return see || undefined
  const devices = (see.devices ?? []).map((id) => id.trim())
  const { deviceGroups = [] } = see
  return devices.length + deviceGroups.length > 0 ? { ...see, ...(see.devices && { devices }) } : undefined
}

function approversIn(commands: Record<string, Rule | null>): string[] {
  return Object.values(commands).flatMap((rule) => rule?.approvers ?? [])
}

function checkRule(type: string, rule: Rule | null): void {
  if (type !== ANY_TYPE && !/^[\w.:-]{1,64}$/.test(type)) {
    throw new Refusal(
      'invalid_request',
      `${quote(type)} is neither a command type nor *, which stands alone for all other types`,
    )
  }
  if (rule?.approvers && rule.requireApproval === undefined) {
    throw new Refusal(
      'invalid_request',
      `The rule for ${quote(type)} has "approvers", so it needs "requireApproval" too`,
    )
  }
}
