import { createHash } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Device } from '../../../access/principals.js'
import type { Request } from '../../../broker/port.js'
import { DAY } from '../../../common/clock.js'
import { timeKey } from '../../../common/ids.js'
import type { Json } from '../../../common/json.js'
import type { Page, PageRequest } from '../../../common/paging.js'
import { isoTime, readTime } from '../../../common/time.js'
import { Change } from '../../../persistence/change.js'
import { lastLevel, listPage, type TimeRange, timeSpan } from '../../../persistence/listing.js'
import { jsonOf } from '../../../persistence/store.js'
import { purge } from '../../../persistence/sweep.js'
import type { DeviceMessages } from '../../../router/devices/device-messages.js'
import { objectOf, unreadable } from '../../../router/dialects/dialect.js'
import { FeedChannel } from '../../../runtime/feed-channel.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { biot, idInContext, metadataIn } from '../dialect.js'
import type { UsageSession } from './usage-session.js'
import { USAGE_RECORDS, type UsageSessions } from './usage-sessions.js'

/** Bounds the search for a repeat when a device's clock stands still. */
const MAX_COMPARED = 100

export interface Measurement {
  timestamp: string
  data: Json
}

interface Parts {
  runtime: Runtime
  messages: DeviceMessages
  usageSessions: UsageSessions
}

function prefixOf(sessionId: string): string {
  return `measurement/${sessionId}/`
}

/** The measurements of usage sessions, in the order of the device's own timestamps, and then of arrival. */
export class Measurements {
  readonly added: FeedChannel<[UsageSession, Measurement]>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.added = new FeedChannel(parts.runtime, 'measurement')
  }

  start(): void {
    this.#parts.messages.on(biot, '+/from-device/measurement', (device, body, request) =>
      this.#take(device, body, request),
    )
  }

  list({ sessionId }: UsageSession, range: TimeRange, page: PageRequest): Promise<Page<Measurement>> {
    return listPage(
      this.#parts.runtime.store,
      { span: timeSpan(prefixOf(sessionId), range), read: jsonOf<Measurement> },
      page,
    )
  }

  /** At most `points` of them, evenly spread over the range, for a chart. */
  async sample({ sessionId }: UsageSession, range: TimeRange, points: number): Promise<Page<Measurement>> {
    const { store } = this.#parts.runtime
    const span = timeSpan(prefixOf(sessionId), range)
    const total = await store.count(span)
    const every = Math.ceil(total / points)
    const items: Measurement[] = []
    let seen = 0
    for await (const entries of store.scan({ ...span, reverse: true, limit: total })) {
      items.push(...entries.filter(() => seen++ % every === 0).map(jsonOf<Measurement>))
      await nextTurn()
    }
    return { items, total }
  }

  /** A session that stopped long ago goes with its measurements. */
  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#parts.runtime
    for await (const page of store.scan({ from: USAGE_RECORDS, to: `${USAGE_RECORDS}ses_${timeKey(cutoff)}` })) {
      for (const entry of page) {
        const { sessionId, stoppedAt } = jsonOf<UsageSession>(entry)
        const isOver = (stoppedAt ?? cutoff) < cutoff
        await purge(store, timeSpan(prefixOf(sessionId), isOver ? {} : { endTime: cutoff - 1 }))
        if (isOver) await store.commit(new Change().remove(entry.key))
      }
    }
  }

  async #take(device: Device, body: Json, request: Request): Promise<void> {
    const { runtime, usageSessions } = this.#parts
    const { data = null } = objectOf(body)
    const { context, timestamp } = metadataIn(body)
    const arrival = runtime.ids.next()
    const now = runtime.clock.now()
    const digest = createHash('sha1').update(request.payload).digest('hex').slice(0, 12)
    const isRepeat = (session: UsageSession): Promise<boolean> =>
      this.#isStored(session, this.#ownTime(timestamp, session, now), digest)
    const session = await usageSessions.measured(device.name, idInContext('sessionId', context) ?? '', isRepeat)
    if (!session) throw unreadable('"metadata.context" is not that of a session of this device')
    if (await isRepeat(session)) return
    const time = this.#ownTime(timestamp, session, now) ?? now
    const measurement = { timestamp: isoTime(time), data }
    const change = new Change().putJson(
      `${prefixOf(session.sessionId) + timeKey(time)}/${arrival}/${digest}`,
      measurement,
    )
    request.settleWith(change)
    await runtime.store.commit(this.added.publish(change, [session, measurement], { device: device.name }))
  }

  /** Without a time of its own, one that is sent again cannot be told from an equal reading. */
  async #isStored({ sessionId }: UsageSession, time: number | undefined, digest: string): Promise<boolean> {
    if (time === undefined) return false
    const query = {
      ...timeSpan(prefixOf(sessionId), { startTime: time, endTime: time }),
      limit: MAX_COMPARED,
      reverse: true,
      keysOnly: true,
    }
    const { entries } = await this.#parts.runtime.store.range(query)
    return entries.some(({ key }) => lastLevel(key) === digest)
  }

  /** A device with no clock says 1970, or counts from its boot; its measurements get the time of their arrival. */
  #ownTime(timestamp: Json | undefined, { startedAt }: UsageSession, now: number): number | undefined {
    try {
      const time = readTime(timestamp, 'UTC', 'timestamp')
      return time > startedAt - DAY && time < now + DAY ? time : undefined
    } catch {
      return undefined
    }
  }
}
