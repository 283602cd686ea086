import { coversDevice, coversEveryDevice, coversGroup, type Permissions, type Rule, type Scope } from './permissions.js'
import type { Principals } from './principals.js'
import { grantsAny, RoleTopics } from './role-topics.js'

/** A role's permissions, ready to be asked. */
export class Role {
  readonly name: string
  readonly permissions: Permissions
  readonly isBuiltIn: boolean
  readonly topics: RoleTopics
  readonly seesEveryDevice: boolean
  /** Whether it can make anything happen at all. */
  readonly mayAct: boolean
  readonly #allowing: Rule[]
  readonly #seen: Scope[]
  readonly #principals: Principals

  constructor(name: string, permissions: Permissions, isBuiltIn: boolean, principals: Principals) {
    const { publish, fallback } = permissions.mqtt
    this.name = name
    this.permissions = permissions
    this.isBuiltIn = isBuiltIn
    this.topics = new RoleTopics(permissions.mqtt)
    this.#principals = principals
    this.#allowing = Object.values(permissions.commands).filter(({ allowed }) => allowed)
    const { see } = permissions
    this.#seen = see ? [...this.#allowing, see === true ? {} : see] : this.#allowing
    this.seesEveryDevice = isBuiltIn || this.#seen.some(coversEveryDevice)
    this.mayAct = this.#allowing.length > 0 || grantsAny(publish) || grantsAny(fallback?.publish)
  }

  /** Runs usage sessions, and everyone's schedules and reactions. */
  get isOperator(): boolean {
    return this.name === 'admin' || this.name === 'operator'
  }

  sees(deviceId: string): boolean {
    return (
      this.seesEveryDevice || this.#seen.some((rule) => coversDevice(rule, deviceId, this.#principals.device(deviceId)))
    )
  }

  /** Whether one of its rules covers the device, which seeing it does not imply. */
  hasRuleFor(deviceId: string): boolean {
    const device = this.#principals.device(deviceId)
    return this.isBuiltIn || this.#allowing.some((rule) => coversDevice(rule, deviceId, device))
  }

  seesGroup(group: string): boolean {
    return this.seesEveryDevice || this.#seen.some((rule) => coversGroup(rule, group))
  }
}
