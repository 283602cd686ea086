import { type Actor, checkSees } from '../../access/actors.js'
import { emptyGroupWarning, groupName, unknownDevice } from '../../access/devices.js'
import type { Device, Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Table } from '../../runtime/table.js'
import type { Channels } from '../channels/channels.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Alerts } from './alerts.js'
import {
  type NewRule,
  namedDevices,
  type Rule,
  type RuleEdit,
  type RuleSettings,
  readRule,
  settingsOf,
} from './rule.js'

const READS_AT_ONCE = 200

interface Parts {
  runtime: Runtime
  principals: Principals
  state: DeviceState
  channels: Channels
  alerts: Alerts
  table: Table<Rule>
}

/** The register of alert rules. A rule goes on firing whatever becomes of the user who made it. */
export class AlertRules {
  readonly table: Table<Rule>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.table = parts.table
  }

  maySee(actor: Actor, rule: Rule): boolean {
    return actor.uid === rule.creator.uid || seesTarget(actor, rule)
  }

  list(actor: Actor): Rule[] {
    const seen = this.table.all().filter((rule) => this.maySee(actor, rule))
    return seen.sort((a, b) => (a.ruleId < b.ruleId ? 1 : -1))
  }

  get(actor: Actor, ruleId: string): Rule {
    const rule = this.table.get(ruleId)
    if (!rule) throw new Refusal('unknown_alert_rule', `There is no alert rule ${quote(ruleId)}`)
    if (!this.maySee(actor, rule)) throw new Refusal('forbidden', `${actor.name} may not see this alert rule`)
    return rule
  }

  create(actor: Actor, input: NewRule): Promise<Rule> {
    const rule = this.revise(actor, this.checked(actor, input), undefined)
    return this.table.update(rule.ruleId, () => rule)
  }

  /** `null` removes a field, and a target takes the place of the last one. */
  edit(actor: Actor, ruleId: string, edit: RuleEdit): Promise<Rule> {
    return this.table.update(ruleId, (_, change) => {
      const old = this.#controlled(actor, ruleId)
      const hasTarget = (edit.deviceId ?? edit.deviceIds ?? edit.group ?? undefined) !== undefined
      const noTarget = hasTarget && { deviceId: null, deviceIds: null, group: null }
      const settings = this.checked(actor, { ...settingsOf(old), ...noTarget, ...edit } as NewRule, old)
      this.#parts.alerts.planReview(change)
      return this.revise(actor, settings, old)
    })
  }

  async remove(actor: Actor, ruleId: string): Promise<Rule> {
    const last = this.#controlled(actor, ruleId)
    await this.table.update(ruleId, (_, change) => void this.#parts.alerts.planReview(change))
    return last
  }

  /** Adds, replaces or removes a rule as part of a larger change. */
  stage(change: Change, ruleId: string, rule: Rule | undefined): void {
    if (this.table.get(ruleId)) this.#parts.alerts.planReview(change)
    this.table.stage(change, ruleId, rule)
  }

  revise({ name, uid }: Actor, settings: RuleSettings, old: Rule | undefined): Rule {
    const { ids, clock } = this.#parts.runtime
    const made = old ?? { ruleId: `rul_${ids.next()}`, creator: { name, uid }, createdAt: clock.now() }
    return { ...made, ...settings, watchId: old && isSameJson(old.when, settings.when) ? old.watchId : ids.next() }
  }

  /** A device that `old` names may have been deleted, which does not keep the rule from being changed. */
  checked(actor: Actor, input: NewRule, old?: Rule): RuleSettings {
    const { principals, channels } = this.#parts
    const settings = readRule(input)
    const kept = new Set(old && namedDevices(old))
    for (const id of namedDevices(settings) ?? []) {
      checkSees(actor, id)
      if (!principals.device(id) && !kept.has(id)) throw unknownDevice(id)
    }
    if (!seesTarget(actor, settings)) {
      const what = settings.group === undefined ? 'every device' : `the whole group ${quote(settings.group)}`
      throw new Refusal('forbidden', `${actor.name} may not see ${what}. Name the devices that the rule is for`)
    }
    const unknown = settings.channels?.find((name) => !channels.table.get(name))
    if (unknown !== undefined)
      throw new Refusal('unknown_channel', `There is no channel named ${quote(unknown)}`, { field: 'channels' })
    return settings
  }

  devicesOf(rule: RuleSettings): Device[] {
    const { principals } = this.#parts
    const named = namedDevices(rule)
    if (named) return named.flatMap((id) => principals.device(id) ?? [])
    const group = rule.group === undefined ? undefined : groupName(rule.group)
    return principals
      .all()
      .filter((row): row is Device => row.kind === 'device' && (group === undefined || row.groups.includes(group)))
  }

  /** Why the rule may not do what its user expects. */
  warningsOf(rule: RuleSettings): string[] {
    const { principals, channels } = this.#parts
    const gone = namedDevices(rule)?.find((id) => !principals.device(id))
    const isUnheard = channels.addressed(rule.channels).length === 0
    return [
      gone === undefined ? [] : `The device ${quote(gone)} has been deleted`,
      emptyGroupWarning(principals, rule.group === undefined ? [] : [rule.group]) ?? [],
      isUnheard ? 'Nobody is told of its alerts: it names no channel, and none is a default' : [],
    ].flat()
  }

  /** For when it is saved, since it may have to read the state of all its devices. */
  async fieldWarningsOf(rule: RuleSettings): Promise<string[]> {
    const devices = this.devicesOf(rule)
    const missing = new Set([rule.when.field ?? [], rule.clearWhen?.field ?? []].flat())
    for (let start = 0; start < devices.length && missing.size > 0; start += READS_AT_ONCE) {
      const some = devices.slice(start, start + READS_AT_ONCE)
      const snapshots = await Promise.all(some.map(({ name }) => this.#parts.state.snapshot(name)))
      for (const field of missing) if (snapshots.some((snapshot) => snapshot.has(field))) missing.delete(field)
      await new Promise(setImmediate)
    }
    return Array.from(missing, (field) => `None of its devices has ever reported ${quote(field)}`)
  }

  #controlled(actor: Actor, ruleId: string): Rule {
    const rule = this.get(actor, ruleId)
    if (actor.uid === rule.creator.uid || actor.role?.isOperator) return rule
    throw new Refusal('forbidden', `Only ${rule.creator.name}, an operator or an admin may change this`)
  }
}

function seesTarget({ role }: Actor, rule: RuleSettings): boolean {
  if (!role) return false
  const ofOthers = rule.group === undefined ? role.seesEveryDevice : role.seesGroup(rule.group)
  return namedDevices(rule)?.every((id) => role.sees(id)) ?? ofOthers
}
