import { groupName } from '../../access/devices.js'
import type { Principals } from '../../access/principals.js'
import type { Table } from '../../runtime/table.js'
import type { Watch } from '../watches/watch.js'
import type { Watches } from '../watches/watches.js'
import type { Alerts } from './alerts.js'
import { namedDevices, type Rule, watchedBy } from './rule.js'
import type { Wording } from './wording.js'

interface Parts {
  principals: Principals
  watches: Watches
  alerts: Alerts
  wording: Wording
}

/** Gives each rule its watch, on every node. It must be called before the table is loaded. */
export function watchRules(parts: Parts, table: Table<Rule>): void {
  table.changed.listen((rule, old) => {
    if (old && old.watchId !== rule?.watchId) parts.watches.remove(old.watchId)
    if (rule) parts.watches.set(watchOf(parts, rule))
  })
}

function watchOf({ principals, alerts, wording }: Parts, rule: Rule): Watch {
  const { ruleId, watchId, name: title, group, channels } = rule
  return {
    ...watchedBy(rule),
    id: watchId,
    deviceIds: namedDevices(rule),
    group: group === undefined ? undefined : groupName(group),
    async onFire(change, { deviceId, deviceUid, since, value }) {
      const told = await wording.ofRule(rule, { deviceId, since, value })
      const about = { cause: `${watchId}:${deviceUid}`, deviceId, deviceUid, since, field: rule.when.field, value }
      alerts.fire(change, { ...about, ...told, code: 'rule', title, rule: { ruleId, watchId, channels } })
    },
    onClear(change, finding, isGone) {
      const { deviceId, deviceUid } = finding
      const isDeleted = principals.device(deviceId)?.uid !== deviceUid
      const gone = isDeleted ? `The device ${deviceId} was deleted` : `The rule no longer covers ${deviceId}`
      alerts.resolve(change, `${watchId}:${deviceUid}`, isGone ? gone : wording.ofRecovery(rule, finding))
    },
  }
}
