import type { Device, Principals } from '../../access/principals.js'
import type { BrokerPort, ConnectionInfo } from '../../broker/port.js'
import { DAY, SECOND } from '../../common/clock.js'
import { timeKey, timeOfKey } from '../../common/ids.js'
import { isoTime, timeOrNull } from '../../common/time.js'
import { type Change, lazyChange } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import { namesUnder, purge, trim } from '../../persistence/sweep.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Availability } from '../described/availability.js'
import type { Activity } from '../devices/activity.js'
import type { Presence } from '../presence/presence.js'

/** `<device's uid>/<id>.on` or `.off`: only ever added, so that a login need not read anything. */
const EVENTS = 'online/'
/** For one device. Two make a span. */
const MAX_EVENTS = 20_000

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  presence: Presence
  availability: Availability
  activity: Activity
}

export interface Outage {
  from: string
  to: string | null
}

/** When each device was offline. It must start after `Presence`, whose count it goes by. */
export class Outages {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, broker, principals, presence, availability } = this.#parts
    if (runtime.limits.telemetryDays === 0) return
    const put = (change: Change, { uid }: Device, state: 'on' | 'off'): Change =>
      change.put(`${EVENTS}${uid}/${runtime.ids.next()}.${state}`, '')
    const note = (change: Change, { principal }: ConnectionInfo, state: 'on' | 'off'): void => {
      const device = principal.kind === 'device' && principals.device(principal.name)
      if (device && !device.described) put(change, device, state)
    }
    availability.heard.listen(({ device }, isOnline) =>
      runtime.store.commitSoon(put(lazyChange(), device, isOnline ? 'on' : 'off')),
    )
    broker.connected.listen((change, info) => note(change, info, 'on'))
    broker.disconnected.listen((change, info) => presence.isOnline(info.principal.name) || note(change, info, 'off'))
  }

  /** Those that reach into the range, whole and oldest first. */
  async of({ uid, name }: Device, range: { from: number; to: number }): Promise<Outage[]> {
    const { runtime, presence, activity } = this.#parts
    const { store, clock, limits } = runtime
    if (limits.telemetryDays === 0) return []
    await store.settled()
    const from = Math.max(range.from, clock.now() - limits.telemetryDays * DAY)
    const prefix = `${EVENTS}${uid}/`
    const [first, last] = [prefix + timeKey(from), prefix + timeKey(Math.max(range.to + 1, from))]
    const [before, within, after] = await Promise.all([
      store.list({ from: prefix, to: first, reverse: true, limit: 1, keysOnly: true }),
      store.list({ from: first, to: last, reverse: true, limit: MAX_EVENTS, keysOnly: true }),
      store.list({ from: last, to: under(prefix).to, limit: 1, keysOnly: true }),
    ])
    const spans: [from: number, to: number | undefined][] = []
    let offSince: number | undefined
    for (const { key } of [...(within.length < MAX_EVENTS ? before : []), ...within.reverse(), ...after]) {
      const time = timeOfKey(lastLevel(key))
      if (key.endsWith('.off')) {
        offSince ??= time
        continue
      }
      // A shorter one is a new connection that took over from the old.
      if (offSince !== undefined && time - offSince >= SECOND) spans.push([offSince, time])
      offSince = undefined
    }
    // No event says so if it left before history was on, or left two nodes at the same moment.
    if (after.length === 0 && !presence.isOnline(name)) {
      offSince ??= await activity.lastSeenAt(name)
      if (offSince !== undefined) spans.push([offSince, undefined])
    }
    return spans
      .filter(([start, end = Infinity]) => start <= range.to && end >= from)
      .map(([start, end]) => ({ from: isoTime(start), to: timeOrNull(end) }))
  }

  remove(uid: string): Promise<void> {
    return purge(this.#parts.runtime.store, under(`${EVENTS}${uid}/`))
  }

  async sweep(cutoffFor: (uid: string) => number): Promise<void> {
    const { store } = this.#parts.runtime
    for await (const uid of namesUnder(store, EVENTS)) {
      const prefix = `${EVENTS}${uid}/`
      const cutoff = cutoffFor(uid)
      const to = prefix + timeKey(cutoff)
      const [last] = await store.list({ from: prefix, to, reverse: true, limit: 1, keysOnly: true })
      // The span that it begins may go on past the cutoff.
      await trim(store, prefix, cutoff < Infinity && last?.key.endsWith('.off') ? last.key : to, MAX_EVENTS)
    }
  }
}
