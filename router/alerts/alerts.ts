import type { Actor } from '../../access/actors.js'
import type { Principals } from '../../access/principals.js'
import { HOUR, MINUTE, SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Channel } from '../channels/channel.js'
import type { Channels } from '../channels/channels.js'
import type { AlertEvent } from '../channels/message.js'
import type { Outbox } from '../channels/outbox.js'
import { type Alert, alertView, isOpen, type Matter } from './alert.js'
import { ALERT_DUE, type AlertRecords } from './alert-records.js'
import type { Rule } from './rule.js'
import type { Silences } from './silences.js'
import type { Wording } from './wording.js'

const REVIEW_DUE = 'alert-review'
/** An alert that fires within this time of the last one's end has flapped. */
const CALM_MS = 10 * MINUTE
/** From this many flaps on, the channels hear nothing more until it has been calm. */
const MOST_FLAPS = 3
/** Under a day, so that what fails at the same time each day is told each day. */
const REMINDER_MS = 23 * HOUR
/** These tell of something that happened, so nothing may ever come to resolve them. */
const OF_EVENTS = /^(command_failed|run_|guard_unknown|webhook_failing)/
const REVIEWS_AT_ONCE = 200

interface Parts {
  runtime: Runtime
  principals: Principals
  records: AlertRecords
  silences: Silences
  channels: Channels
  outbox: Outbox
  wording: Wording
  ruleOf(ruleId: string): Rule | undefined
}

/** An alert's life: it fires, is repeated and acknowledged, and resolves. Each step is one commit with its messages. */
export class Alerts {
  /** Fires on the node that stored it. */
  readonly fired = new Signal<[Alert]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, principals, records } = this.#parts
    const { due, store, nodes } = runtime
    due.handlers.set(ALERT_DUE, (entry) => this.#onDue(entry))
    due.handlers.set(REVIEW_DUE, async (entry) => {
      await this.review()
      await store.commit(due.remove(new Change(), entry))
    })
    principals.changed.listen((row, old) => {
      if (!nodes.isLeader || old?.kind !== 'device' || old.uid === row?.uid) return
      // A rule's alert is ended by its watch. The hourly sweep makes up for a crash.
      const isLeft = records.latest.all().some(({ rule, deviceUid }) => !rule && deviceUid === old.uid)
      if (isLeft) store.commitInBackground(this.planReview(new Change()))
    })
  }

  async get(actor: Actor, alertId: string): Promise<Alert> {
    const { records } = this.#parts
    const alert = await records.read(alertId)
    if (!alert || records.isOfDeletedDevice(alert))
      throw new Refusal('unknown_alert', `There is no alert ${quote(alertId)}`)
    if (!records.maySee(actor, alert)) throw new Refusal('forbidden', `${actor.name} may not see this alert`)
    return alert
  }

  /** Opens an alert, or counts `times` more of the one that is open. `isWorse` has that one told anew. */
  fire(change: Change, matter: Matter, { times = 1, isWorse = false } = {}): void {
    const { runtime, records } = this.#parts
    const now = runtime.clock.now()
    const old = records.latest.get(matter.cause)
    if (isOpen(old)) {
      const next: Alert = { ...old, message: matter.message, count: old.count + times, lastAt: now }
      if (isWorse) Object.assign(next, { status: 'firing', acknowledgedBy: undefined, acknowledgedAt: undefined })
      if (isWorse) next.toldAt = undefined
      const isReminded = next.status === 'firing' && now - (next.toldAt ?? now) >= REMINDER_MS
      this.#save(change, isReminded ? this.#tell(change, next, 'repeat') : next, old, isWorse)
      return
    }
    const alert: Alert = {
      ...{ ...matter, alertId: `alr_${runtime.ids.next()}`, status: 'firing', count: times },
      ...{ startedAt: now, lastAt: now, flaps: old && !old.resolvedBy ? old.flaps + 1 : 0 },
    }
    // To the channels, the last one has never ended.
    if (old?.isHeld && !isWorse)
      Object.assign(alert, { toldAt: old.toldAt, isQuiet: old.isQuiet || old.acknowledgedBy ? true : undefined })
    this.#save(change, alert, old)
    change.afterCommit(() => this.fired.emit(alert))
  }

  /** Resolves the cause's open alert, if it has one. */
  resolve(change: Change, cause: string, resolution: string, resolvedBy?: string): void {
    const { runtime, records, outbox } = this.#parts
    const old = records.latest.get(cause)
    if (!isOpen(old)) return
    const now = runtime.clock.now()
    const next: Alert = { ...old, status: 'resolved', resolvedAt: now, resolution, resolvedBy, dueAt: now + CALM_MS }
    outbox.withdrawRepeat(change, old)
    if (old.flaps >= MOST_FLAPS && !resolvedBy) next.isHeld = true
    else this.#tellResolved(change, next)
    records.save(change, next, old)
  }

  acknowledge(actor: Actor, alertId: string): Promise<Alert> {
    const { runtime, records, outbox } = this.#parts
    return this.#act(actor, alertId, (change, old) => {
      if (old.status !== 'firing') return
      const acknowledged = { acknowledgedBy: actor.name, acknowledgedAt: runtime.clock.now(), dueAt: undefined }
      outbox.withdrawRepeat(change, old)
      records.save(change, { ...old, ...acknowledged, status: 'acknowledged' }, old)
    })
  }

  resolveByHand(actor: Actor, alertId: string): Promise<Alert> {
    return this.#act(actor, alertId, (change, { cause }) =>
      this.resolve(change, cause, `Resolved by ${actor.name}`, actor.name),
    )
  }

  /** For a change of a rule, a channel or a silence, which the open alerts must follow even after a crash. */
  planReview(change: Change): Change {
    const { due, clock, ids } = this.#parts.runtime
    return due.add(change, { at: clock.now(), kind: REVIEW_DUE, id: ids.next() })
  }

  /** Brings each open alert in line with its rule, its device and the silences. One of events ends at `cutoff`. */
  async review(cutoff = 0): Promise<void> {
    const { runtime, records } = this.#parts
    await runtime.nodes.appliedHere()
    const causes = records.latest.all().flatMap((alert) => (isOpen(alert) ? alert.cause : []))
    for (let start = 0; start < causes.length; start += REVIEWS_AT_ONCE) {
      await Promise.all(causes.slice(start, start + REVIEWS_AT_ONCE).map((cause) => this.#review(cause, cutoff)))
      await new Promise(setImmediate)
    }
  }

  async #act(actor: Actor, alertId: string, act: (change: Change, open: Alert) => void): Promise<Alert> {
    const { runtime, records } = this.#parts
    const { cause } = await this.get(actor, alertId)
    await retryOnConflict(async () => {
      await runtime.nodes.appliedHere()
      const [latest, change] = [records.latest.get(cause), new Change()]
      if (latest?.alertId === alertId && isOpen(latest)) act(change, latest)
      await runtime.store.commit(change)
    })
    return this.get(actor, alertId)
  }

  async #onDue(entry: Due): Promise<void> {
    const { runtime, records } = this.#parts
    const { store, due, nodes } = runtime
    await nodes.appliedHere()
    if (nodes.refusal) return
    const alert = records.latest.get((await records.read(entry.id))?.cause ?? '')
    if (alert?.alertId === entry.id && alert.dueAt === entry.at) return this.#review(alert.cause)
    await store.commit(due.remove(new Change(), entry))
  }

  #review(cause: string, cutoff = 0): Promise<void> {
    const { runtime, records, wording } = this.#parts
    return retryOnConflict(async () => {
      const seen = records.latest.get(cause)
      const rule = seen && this.#ruleOf(seen)
      const isRepeatDue = seen?.toldAt !== undefined && (this.#dueOf(seen) ?? Infinity) <= runtime.clock.now()
      const asOfNow = rule && isRepeatDue ? await wording.ofRule(rule, seen) : undefined
      if (runtime.nodes.refusal) throw runtime.nodes.refusal
      const [alert, change] = [records.latest.get(cause), new Change()]
      const ending = isOpen(alert) && this.#endingOf(alert, cutoff)
      if (ending) this.resolve(change, cause, ending)
      else if (isOpen(alert)) this.#follow(change, alert, asOfNow?.message)
      else if (alert && (alert.dueAt ?? 0) <= runtime.clock.now()) {
        if (alert.isHeld) this.#tellResolved(change, alert)
        records.retire(change, alert)
      }
      if (change.writes.length > 0) await runtime.store.commit(change)
    })
  }

  #endingOf(alert: Alert, cutoff: number): string | undefined {
    if (this.#parts.records.isOfDeletedDevice(alert)) return `The device ${alert.deviceId} was deleted`
    if (alert.rule) return this.#ruleOf(alert) ? undefined : 'Its rule was changed or deleted'
    return alert.lastAt < cutoff && OF_EVENTS.test(alert.code) ? 'It has not happened again' : undefined
  }

  #follow(change: Change, alert: Alert, repeatText = alert.message): void {
    const dueAt = this.#dueOf(alert)
    const isRepeat = alert.toldAt !== undefined && dueAt !== undefined && dueAt <= this.#parts.runtime.clock.now()
    if (isRepeat) this.#save(change, this.#tell(change, alert, 'repeat', repeatText), alert)
    else if (dueAt !== alert.dueAt || (dueAt ?? Infinity) <= this.#parts.runtime.clock.now())
      this.#save(change, alert, alert)
  }

  /** Tells of an open alert if that is still to be done, and plans what comes next. */
  #save(change: Change, alert: Alert, old: Alert | undefined, isNews = false): void {
    const isUntold = alert.status === 'firing' && alert.toldAt === undefined
    const next = isUntold ? this.#tell(change, alert, 'firing') : alert
    this.#parts.records.save(change, { ...next, dueAt: this.#dueOf(next) }, old, isNews)
  }

  #dueOf(alert: Alert): number | undefined {
    const { runtime, silences } = this.#parts
    const { status, toldAt, isQuiet, deviceId } = alert
    const repeat = isQuiet ? undefined : this.#ruleOf(alert)?.repeat
    if (status !== 'firing' || (toldAt !== undefined && !repeat)) return undefined
    // The first channel brings a review.
    if (this.#channelsOf(alert).length === 0) return undefined
    const next = toldAt === undefined ? runtime.clock.now() : toldAt + Math.round((repeat ?? 0) * SECOND)
    return Math.max(next, silences.endFor(deviceId) ?? 0)
  }

  #tellResolved(change: Change, alert: Alert): void {
    if (alert.toldAt !== undefined) this.#tell(change, alert, 'resolved', this.#parts.wording.ofEnd(alert))
  }

  #tell(change: Change, alert: Alert, event: AlertEvent, text = alert.message): Alert {
    const { runtime, principals, silences, outbox, ruleOf } = this.#parts
    const channels = this.#channelsOf(alert)
    if (channels.length === 0 || silences.endFor(alert.deviceId)) return alert
    const rule = alert.rule && ruleOf(alert.rule.ruleId)
    const isFlapping = event === 'firing' && alert.flaps >= MOST_FLAPS
    const flapping = ` (it keeps coming and going: you will be told when it has been over for ${CALM_MS / MINUTE} minutes)`
    outbox.post(change, channels, {
      ...{ event, cause: alert.cause, alert: alertView(alert), text: text + (isFlapping ? flapping : '') },
      deviceName: principals.device(alert.deviceId ?? '')?.label ?? alert.deviceId,
      repeatMs: event === 'repeat' && rule?.repeat ? rule.repeat * SECOND : undefined,
    })
    return { ...alert, toldAt: runtime.clock.now() }
  }

  /** Once its rule is deleted, those that the rule had when it fired. */
  #channelsOf({ rule, subject }: Alert): Channel[] {
    const { channels, ruleOf } = this.#parts
    return channels.addressed(rule && (ruleOf(rule.ruleId) ?? rule).channels, subject)
  }

  #ruleOf({ rule }: Alert): Rule | undefined {
    const found = rule && this.#parts.ruleOf(rule.ruleId)
    return found?.watchId === rule?.watchId ? found : undefined
  }
}
