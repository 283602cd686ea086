import { MINUTE, SECOND } from '../../common/clock.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import type { Entry } from '../../persistence/backend.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { type Due, dueKey } from '../../persistence/due-index.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Deliveries } from '../webhooks/deliveries.js'
import type { WebhookSender } from '../webhooks/sender.js'
import type { Channel } from './channel.js'
import type { Channels } from './channels.js'
import { ROOM } from './formats.js'
import { ALERT_EVENTS, type AlertEvent, compose, groupOf, type Notice } from './message.js'

const OUTBOX_DUE = 'outbox'
/** `<channel's uid>/<alert's id>/<event's number>`, so that a repeat takes the place of one that still waits. */
const NOTICES = 'notice/'
/** By channel, when each group of notices has paid for its latest messages. */
const PACES = 'notice-pace/'
/** A message waits until nothing new has come for this long, but no longer than the second. */
const [QUIET_MS, LONGEST_GATHERING_MS] = [2 * SECOND, 10 * SECOND]
/** One rule may send this many messages at once, and then one each minute. */
const [BURST, PACE_MS] = [5, MINUTE]
const MOST_NOTICES = 20_000

type Waiting = Notice & { at: number }
type Stored = Waiting & Pick<Entry, 'key' | 'version'>

interface Parts {
  runtime: Runtime
  channels: Channels
  deliveries: Deliveries
  webhookSender: WebhookSender
  consoleUrl: string | undefined
}

/**
 * Gathers what each channel is to be told into messages for the webhooks' queue. A channel has one message there at a
 * time, which keeps their order, and makes one summary of all that happens while its service is away.
 */
export class Outbox {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, channels, webhookSender } = this.#parts
    runtime.due.handlers.set(OUTBOX_DUE, (entry) =>
      this.#mutex.run(entry.id, () => retryOnConflict(() => this.#onDue(entry))),
    )
    webhookSender.attempted.listen((change, { delivery: { owner }, attempt }) => {
      if (attempt.outcome !== 'retrying' && channels.withUid(owner)) this.wake(change, owner)
    })
  }

  /** Has the channel's next message made, or if the channel is gone, what waits for it removed. */
  wake(change: Change, uid: string): void {
    this.#plan(change, uid, this.#parts.runtime.clock.now())
  }

  post(change: Change, channels: Channel[], notice: Notice): void {
    const at = this.#parts.runtime.clock.now()
    for (const { uid } of channels) {
      change.putJson(keyOf(uid, notice.alert.alertId, notice.event), { ...notice, at } satisfies Waiting)
      this.#plan(change, uid, wholeSecond(at + QUIET_MS))
    }
  }

  withdrawRepeat(change: Change, { alertId }: { alertId: string }): void {
    for (const { uid } of this.#parts.channels.table.all()) change.remove(keyOf(uid, alertId, 'repeat'))
  }

  #plan(change: Change, uid: string, at: number): Change {
    return this.#parts.runtime.due.add(change, { at, kind: OUTBOX_DUE, id: uid })
  }

  async #onDue(entry: Due): Promise<void> {
    const { runtime, channels, deliveries } = this.#parts
    const { store, nodes } = runtime
    // Notices share the entry. With its version, one that is stored while the others are read cannot be left without.
    const planned = await store.get(dueKey(entry))
    await nodes.appliedHere()
    if (!planned || nodes.refusal) return
    const change = new Change().remove(planned.key, planned.version)
    const channel = channels.withUid(entry.id)
    if (!channel) await purge(store, under(`${NOTICES}${entry.id}/`))
    if (!channel) change.remove(PACES + entry.id)
    else if (!(await deliveries.hasWaiting(entry.id))) await this.#gather(change, channel)
    await store.commit(change)
  }

  async #gather(change: Change, { uid, kind }: Channel): Promise<void> {
    const { runtime, deliveries, consoleUrl } = this.#parts
    const { store, clock } = runtime
    const entries = await store.list({ ...under(`${NOTICES}${uid}/`), limit: MOST_NOTICES })
    if (entries.length === 0) return
    const stored = await store.getJson<Record<string, number>>(PACES + uid)
    const now = clock.now()
    // A time that lies too far ahead is from before the clock was set back.
    const paces = Object.entries(stored?.value ?? {}).filter(([, at]) => at > now && at <= now + BURST * PACE_MS)
    const paidAt = new Map(paces)
    const costOf = ({ repeatMs = PACE_MS }: Notice): number => Math.min(repeatMs, PACE_MS)
    const allowedAt = (notice: Notice): number => (paidAt.get(groupOf(notice)) ?? 0) - (BURST - 1) * costOf(notice)
    const { next, outdated } = nextOfEachCause(entries.map((each) => ({ ...jsonOf<Waiting>(each), ...each })))
    const ready = next.filter((notice) => allowedAt(notice) <= now)
    const sendAt = ready.length > 0 ? gatheredAt(ready, now) : Math.min(...new Set(next.map(allowedAt)))
    if (sendAt > now) return void this.#plan(change, uid, wholeSecond(sendAt))

    const [message, told] = compose(ready, ROOM[kind], consoleUrl)
    for (const notice of ready.filter((each) => told.has(each)))
      for (const { key, version } of [notice, ...(outdated.get(notice) ?? [])]) change.remove(key, version)
    for (const [group, cost] of new Map(Array.from(told, (notice) => [groupOf(notice), costOf(notice)])))
      paidAt.set(group, (paidAt.get(group) ?? now) + cost)
    change.putJson(PACES + uid, Object.fromEntries(paidAt), stored?.version ?? 0)
    deliveries.add(change, uid, JSON.stringify(message))
  }
}

function keyOf(uid: string, alertId: string, event: AlertEvent): string {
  return `${NOTICES}${uid}/${alertId}/${ALERT_EVENTS.indexOf(event)}`
}

function wholeSecond(time: number): number {
  return Math.ceil(time / SECOND) * SECOND
}

function gatheredAt(notices: Waiting[], now: number): number {
  const times = notices.map(({ at }) => at)
  const [oldest, newest] = [Math.min(...times), Math.max(...times)]
  return newest > now + QUIET_MS ? now : Math.min(newest + QUIET_MS, oldest + LONGEST_GATHERING_MS)
}

/**
 * A message tells one thing of each cause, so that an alert and its end come in order. Of a cause that has come and gone
 * several times while its notices waited, only the latest alert is told.
 */
function nextOfEachCause(notices: Stored[]): { next: Stored[]; outdated: Map<Stored, Stored[]> } {
  const byCause = new Map<string, Stored[]>()
  for (const notice of notices.sort((a, b) => a.version - b.version))
    if (!byCause.get(notice.cause)?.push(notice)) byCause.set(notice.cause, [notice])
  const outdated = new Map<Stored, Stored[]>()
  for (const all of byCause.values()) {
    const skipped = all.splice(
      0,
      Math.max(all.length > 2 ? all.findLastIndex(({ event }) => event === 'firing') : 0, 0),
    )
    const first = all[0] as Stored
    const earlier = skipped.filter(({ event }) => event === 'firing').length
    if (earlier > 0)
      first.text += ` (and ${earlier === 1 ? 'once' : `${earlier} times`} before, while no message could be sent)`
    if (first.event === 'firing' && all[1]?.event === 'repeat') skipped.push(all[1])
    outdated.set(first, skipped)
  }
  return { next: [...outdated.keys()], outdated }
}
