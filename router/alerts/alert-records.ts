import type { Actor } from '../../access/actors.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { jsonBytes } from '../../common/json.js'
import type { Page, PageRequest } from '../../common/paging.js'
import { Change } from '../../persistence/change.js'
import { FacetIndex, type Filing, pageOfIds } from '../../persistence/facet-index.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { type Alert, type AlertStatus, alertView, isOpen } from './alert.js'

export const ALERT_DUE = 'alert'
export const ALERT_TOPICS = '$signalbox/alerts/'
const ALERTS = 'alert/'
const BY_STATUS = new FacetIndex('alert-by-status')

type About = Pick<Alert, 'deviceId' | 'deviceUid'>

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
}

/** Every alert is a record. The latest of each cause is in memory too, while it is open and for a while after. */
export class AlertRecords {
  /** By cause. Each change of an alert goes through its row here, whose version decides a race. */
  readonly latest: Table<Alert>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.latest = new Table(parts.runtime, 'alert-latest')
  }

  /** `old` is the cause's row, which may be an earlier alert. `isNews` publishes it although its status is as it was. */
  save(change: Change, next: Alert, old: Alert | undefined, isNews = false): void {
    const { runtime, broker } = this.#parts
    const { alertId, status, dueAt } = next
    const before = old?.alertId === alertId ? old : undefined
    this.#unplan(change, old)
    this.latest.stage(change, next.cause, next)
    change.putJson(ALERTS + alertId, next)
    if (dueAt !== undefined) runtime.due.add(change, { at: dueAt, kind: ALERT_DUE, id: alertId })
    if (before?.status === status && !isNews) return
    if (before) index(change, before, 'out')
    index(change, next, 'in')
    // A command that a reaction sent for it could fail, and raise the next.
    const followsReaction = next.code !== 'rule'
    broker.stage(change, { topic: ALERT_TOPICS + status, payload: jsonBytes(alertView(next)), qos: 1, followsReaction })
  }

  /** Takes a resolved alert out of memory. */
  retire(change: Change, alert: Alert): void {
    this.#unplan(change, alert)
    this.latest.stage(change, alert.cause, undefined)
  }

  async read(alertId: string): Promise<Alert | undefined> {
    return /^\w{1,64}$/.test(alertId)
      ? (await this.#parts.runtime.store.getJson<Alert>(ALERTS + alertId))?.value
      : undefined
  }

  /** The alerts of a deleted device are shown to nobody, from then until the sweep takes them. */
  isOfDeletedDevice({ deviceId = '', deviceUid }: About): boolean {
    return Boolean(deviceUid) && this.#parts.principals.device(deviceId)?.uid !== deviceUid
  }

  maySee({ role }: Actor, about: About): boolean {
    return (about.deviceUid ? role?.sees(about.deviceId ?? '') : role?.seesEveryDevice) ?? false
  }

  open(): Alert[] {
    return this.latest.all().filter((alert) => isOpen(alert) && !this.isOfDeletedDevice(alert))
  }

  /** Newest first. */
  async list(
    reader: Actor,
    { statuses, deviceId }: { statuses: readonly AlertStatus[]; deviceId: string | undefined },
    page: PageRequest,
  ): Promise<Page<Alert>> {
    const { store } = this.#parts.runtime
    const isShown = ([, id, deviceUid]: string[]): boolean =>
      !this.isOfDeletedDevice({ deviceId: id, deviceUid }) && this.maySee(reader, { deviceId: id, deviceUid })
    const lists = await Promise.all(statuses.map((status) => BY_STATUS.find(store, [status, deviceId], isShown)))
    const { ids, total } = await pageOfIds(store, { lists: lists.flat() }, page)
    const alerts = await Promise.all(ids.map((id) => this.read(id)))
    return { items: alerts.flatMap((alert) => alert ?? []), total }
  }

  /** Removes the resolved ones that are old, or whose device is gone. */
  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#parts.runtime
    for await (const page of store.scan(under(ALERTS))) {
      const change = new Change()
      for (const entry of page) {
        const alert = jsonOf<Alert>(entry)
        if (isOpen(alert) || ((alert.resolvedAt ?? 0) >= cutoff && !this.isOfDeletedDevice(alert))) continue
        if (this.latest.get(alert.cause)?.alertId === alert.alertId) this.retire(change, alert)
        // With its version, since two nodes that swept it would both count it down.
        index(change.remove(entry.key, entry.version), alert, 'out')
      }
      await store.commit(change)
    }
  }

  #unplan(change: Change, alert: Alert | undefined): void {
    if (alert?.dueAt === undefined) return
    this.#parts.runtime.due.remove(change, { at: alert.dueAt, kind: ALERT_DUE, id: alert.alertId })
  }
}

function index(change: Change, { alertId, status, deviceId = '', deviceUid = '' }: Alert, filing: Filing): void {
  BY_STATUS.stage(change, [status, deviceId, deviceUid], alertId, filing)
}
