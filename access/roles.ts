import type { Static } from 'typebox'
import { Refusal } from '../common/errors.js'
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
import { editMqtt, filtersIn, type MqttPermissions } from './role-topics.js'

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

interface Row extends Permissions {
  name: string
}

/** The three built-in roles, and those that admins have made. */
export class Roles {
  readonly changed = new Signal<[string]>()
  readonly #table: Table<Row>
  readonly #principals: Principals
  readonly #roles = new Map<string, Role>()

  constructor({ runtime, principals }: { runtime: Runtime; principals: Principals }) {
    this.#table = new Table(runtime, 'role')
    this.#principals = principals
  }

  start(): Promise<void> {
    for (const [name, permissions] of Object.entries(BUILT_IN))
      this.#roles.set(name, new Role(name, permissions, true, this.#principals))
    this.#table.changed.listen((row, old) => {
      const { name, ...permissions } = (row ?? old) as Row
      if (row) this.#roles.set(name, new Role(name, permissions, false, this.#principals))
      else this.#roles.delete(name)
      this.changed.emit(name)
    })
    return this.#table.start()
  }

  all(): Role[] {
    return [...this.#roles.values()]
  }

  find(name: string): Role | undefined {
    return this.#roles.get(name)
  }

  get(name: string): Role {
    const role = this.#roles.get(name)
    if (!role) throw new Refusal('unknown_role', `There is no role ${quote(name)}`)
    return role
  }

  /** A user whose role has gone can do nothing. */
  orNone(name: string): Role {
    return this.#roles.get(name) ?? new Role(name, NOTHING, false, this.#principals)
  }

  /** The role that a request's body names. The built-in ones may be in any case. */
  resolve(name: string): string {
    const meant = this.#roles.has(name) ? name : (choiceOf(Object.keys(BUILT_IN), name) ?? name)
    this.check(meant)
    return meant
  }

  check(name: string, field = 'role'): void {
    if (this.#roles.has(name)) return
    throw new Refusal(
      'invalid_request',
      `"${field}" must be one of ${[...this.#roles.keys()].join(', ')}, not ${quote(name)}`,
      { field },
    )
  }

  async edit(name: string, { commands = {}, mqtt = {}, see }: Static<typeof PermissionsEdit>): Promise<Role> {
    this.#refuseBuiltIn(name)
    if (!/^[A-Za-z0-9][\w.-]{0,63}$/.test(name)) {
      throw new Refusal('invalid_request', `A role's name is 1 to 64 of A-Z a-z 0-9 _ . - and not ${quote(name)}`)
    }
    for (const [type, rule] of Object.entries(commands)) checkRule(type, rule)
    await this.#table.update(name, (row = { name, ...NOTHING }) => {
      refusePadded('mqtt', filtersIn(mqtt), filtersIn(row.mqtt))
      const stored = approversIn(row.commands)
      for (const approver of approversIn(commands))
        if (approver !== name && !stored.includes(approver)) this.#refuseUserAsApprover(approver)
      const rules = Object.entries({ ...row.commands, ...commands }).filter(
        (entry): entry is [string, Rule] => entry[1] !== null,
      )
      const edited = { name, commands: Object.fromEntries(rules), mqtt: editMqtt(mqtt, row.mqtt) }
      const seen = see === undefined ? row.see : seenBy(see)
      return seen ? { ...edited, see: seen } : edited
    })
    return this.get(name)
  }

  /** What its rules name that is not there. It may be added later, so this is no refusal. */
  warningOf({ permissions: { commands, see } }: Role): string | undefined {
    const groups = [...Object.values(commands), typeof see === 'object' ? see : {}].flatMap(
      ({ deviceGroups = [] }) => deviceGroups,
    )
    const unknown = [...new Set(approversIn(commands))].filter((name) => !this.#roles.has(name))
    const warnings = [
      emptyGroupWarning(this.#principals, groups),
      unknown.length > 0 && `There is no role ${unknown.map(quote).join(' or ')} to approve its commands`,
    ]
    return warnings.filter(Boolean).join('. ') || undefined
  }

  /** Adds a new role that has topics and no commands. */
  stage(change: Change, name: string, mqtt: MqttPermissions): void {
    this.#table.stageNew(change, name, { name, commands: {}, mqtt })
  }

  async remove(name: string): Promise<Role> {
    const role = this.get(name)
    this.#refuseBuiltIn(name)
    const holder = this.#principals.all().find((row) => row.kind === 'user' && row.role === name)
    if (holder) throw new Refusal('conflict', `${holder.name} still has the role ${name}`)
    await this.#table.update(name, () => undefined)
    return role
  }

  #refuseUserAsApprover(name: string): void {
    const user = this.#principals.user(name)
    if (!user || this.#roles.has(name)) return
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
