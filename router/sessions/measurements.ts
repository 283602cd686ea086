import { createHash } from 'node:crypto'
import type { Device } from '../../access/principals.js'
import type { Request } from '../../broker/port.js'
import { DAY } from '../../common/clock.js'
import { timeKey } from '../../common/ids.js'
import type { Json } from '../../common/json.js'
import type { Page, PageRequest } from '../../common/paging.js'
import { Signal } from '../../common/signal.js'
import { isoTime, readTime } from '../../common/time.js'
import type { Span } from '../../persistence/backend.js'
import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { listNewestFirst } from '../../persistence/listing.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import { purge } from '../../persistence/sweep.js'
import type { DeviceMessages } from '../devices/device-messages.js'
import { biot, idInContext, metadataIn } from '../dialects/biot.js'
import { objectOf, unreadable } from '../dialects/dialect.js'
import type { UsageSession } from './usage-session.js'
import { SESSION_RECORDS, type UsageSessions } from './usage-sessions.js'

export interface Measurement {
  timestamp: string
  data: Json
}

interface Parts {
  runtime: Runtime
  messages: DeviceMessages
  sessions: UsageSessions
}

function spanOf(sessionId: string, from = 0, to?: number): Span {
  const prefix = `measurement/${sessionId}/`
  return { from: prefix + timeKey(from), to: to === undefined ? under(prefix).to : prefix + timeKey(to) }
}

/** The measurements of usage sessions, in the order of the device's own timestamps. */
export class Measurements {
  readonly added = new Signal<[UsageSession, Measurement]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.messages.on(biot, '+/from-device/measurement', (device, body, request) =>
      this.#take(device, body, request),
    )
  }

  list(
    { sessionId }: UsageSession,
    range: { startTime?: number; endTime?: number },
    page: PageRequest,
  ): Promise<Page<Measurement>> {
    const span = spanOf(sessionId, range.startTime, range.endTime === undefined ? undefined : range.endTime + 1)
    return listNewestFirst(this.#parts.runtime.store, { span, read: jsonOf<Measurement> }, page)
  }

  /** A session that stopped long ago goes with its measurements. */
  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#parts.runtime
    for await (const page of store.scan({ from: SESSION_RECORDS, to: `${SESSION_RECORDS}ses_${timeKey(cutoff)}` })) {
      for (const entry of page) {
        const { sessionId, stoppedAt } = jsonOf<UsageSession>(entry)
        const isOver = (stoppedAt ?? cutoff) < cutoff
        await purge(store, spanOf(sessionId, 0, isOver ? undefined : cutoff))
        if (isOver) await store.commit(new Change().remove(entry.key))
      }
    }
  }

  async #take(device: Device, body: Json, request: Request): Promise<void> {
    const { runtime, sessions } = this.#parts
    const { data = null } = objectOf(body)
    const { context, timestamp } = metadataIn(body)
    const session = (await sessions.read(idInContext('sessionId', context) ?? ''))?.value
    if (session?.deviceId !== device.name)
      throw unreadable('"metadata.context" is not that of a session of this device')
    const now = runtime.clock.now()
    const own = this.#ownTime(timestamp, session, now)
    // One that is sent again has the same key. Without a time of its own, it cannot be told from an equal reading.
    const suffix =
      own === undefined ? runtime.ids.next() : createHash('sha1').update(request.payload).digest('hex').slice(0, 12)
    const measurement = { timestamp: isoTime(own ?? now), data }
    const change = new Change().putJson(`${spanOf(session.sessionId, own ?? now).from}/${suffix}`, measurement)
    request.settleWith(change)
    change.afterCommit(() => this.added.emit(session, measurement))
    const isNews = session.status === 'starting' || session.status === 'interrupted'
    await Promise.all([
      runtime.store.commit(change),
      isNews && sessions.report(device.name, session.usageName, session.sessionId, { kind: 'running' }),
    ])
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
