import { type Actor, checkSees } from '../../../access/actors.js'
import type { Devices } from '../../../access/devices.js'
import type { Principals } from '../../../access/principals.js'
import { Refusal } from '../../../common/errors.js'
import { isObject, type Json } from '../../../common/json.js'
import { KeyedMutex } from '../../../common/keyed-mutex.js'
import type { Page, PageRequest } from '../../../common/paging.js'
import { AnyObject, Closed } from '../../../common/shapes.js'
import { quote, shorten } from '../../../common/text.js'
import { type Static, Type } from '../../../common/typebox.js'
import { Change, retryOnConflict } from '../../../persistence/change.js'
import { keyPart, under } from '../../../persistence/keys.js'
import { listPage } from '../../../persistence/listing.js'
import { jsonOf, type Versioned } from '../../../persistence/store.js'
import { checkType } from '../../../router/commands/options.js'
import type { DeviceMessages } from '../../../router/devices/device-messages.js'
import { FeedChannel } from '../../../runtime/feed-channel.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { BIOT_UPDATES, biot, idInContext, metadataIn, reportedIn, shadowNameIn } from '../dialect.js'
import type { BiotShadows, Slot } from '../shadows.js'
import {
  afterReport,
  desiredFor,
  INTERVAL_KEY,
  isRunning,
  stopped,
  type UsageReport,
  type UsageSession,
  type UsageStatus,
} from './usage-session.js'

export const USAGE_RECORDS = 'usage/'

export const NewUsageSession = Closed({
  measurementIntervalMs: Type.Optional(
    Type.Integer({ minimum: 1, maximum: 86_400_000, description: '1000 unless given' }),
  ),
  data: Type.Optional(AnyObject),
})

interface Parts {
  runtime: Runtime
  principals: Principals
  devices: Devices
  biotShadows: BiotShadows
  messages: DeviceMessages
}

function reportIn(reported: Json | undefined): UsageReport | undefined {
  const { state, stopReason } = metadataIn(reported)
  if (state === 'SESSION_IDLE' || (isObject(reported) && reported.data === null && stopReason === null))
    return { kind: 'idle' }
  if (stopReason)
    return {
      kind: 'interrupted',
      reason: shorten(typeof stopReason === 'string' ? stopReason : JSON.stringify(stopReason), 1000),
    }
  return state === 'SESSION_ACTIVE' || stopReason !== undefined ? { kind: 'running' } : undefined
}

/** Starts and stops the usage sessions of biot devices. A usage's shadow says which session is its latest. */
export class UsageSessions {
  readonly changed: FeedChannel<UsageSession>
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
    this.changed = new FeedChannel(parts.runtime, 'usage-session')
  }

  start(): void {
    const { messages, principals, runtime } = this.#parts
    messages.on(biot, BIOT_UPDATES, (device, body, { topic }) => {
      const reported = reportedIn(body)
      const report = reportIn(reported)
      const { context } = metadataIn(reported)
      const sessionId = idInContext('sessionId', context)
      return report && (sessionId || !context)
        ? this.report(device.name, shadowNameIn(topic), sessionId, report)
        : undefined
    })
    principals.changed.listen((row, old) => {
      if (row || old?.kind !== 'device' || old.dialect !== biot.name) return
      this.#endAllOf(old.name).catch((err) => runtime.log.warn({ err }, "Could not end a deleted device's sessions"))
    })
  }

  begin(
    actor: Actor,
    deviceId: string,
    usageName: string,
    input: Static<typeof NewUsageSession>,
  ): Promise<UsageSession> {
    const { runtime, devices, biotShadows } = this.#parts
    const { measurementIntervalMs = 1000, data = {} } = input
    const { dialect } = devices.get(deviceId)
    checkType(usageName, 'usageName')
    if (dialect !== biot.name)
      throw new Refusal(
        'invalid_request',
        `Usage sessions are for biot devices, and ${deviceId} is a ${dialect} device`,
      )
    if (INTERVAL_KEY in data)
      throw new Refusal('invalid_payload', `Give "measurementIntervalMs", not "data.${INTERVAL_KEY}"`)
    return this.#revise(deviceId, usageName, (change, slot, latest) => {
      if (latest && isRunning(latest.value)) {
        const { sessionId } = latest.value
        throw new Refusal('already_exists', `The session ${sessionId} is using ${quote(usageName)}. Stop it first`, {
          sessionId,
        })
      }
      if (metadataIn(slot.draft.shadow.state.desired).state === 'ACTIVE') {
        throw new Refusal('already_exists', `An open command is using the shadow ${quote(usageName)}`)
      }
      const startedAt = runtime.clock.now()
      const session: UsageSession = {
        ...{
          sessionId: `ses_${runtime.ids.next()}`,
          deviceId,
          usageName,
          status: 'starting',
          measurementIntervalMs,
          data,
        },
        ...{ stopReason: null, createdBy: actor.name, startedAt, stoppedAt: null },
      }
      biotShadows.check(deviceId, usageName, desiredFor(session))
      // The device never confirmed the last stop, and now never will.
      if (latest?.value.status === 'stopping') this.#save(change, stopped(latest.value, startedAt), latest)
      biotShadows.desire(change, slot, desiredFor(session))
      return this.#save(change, session)
    })
  }

  async end(actor: Actor, sessionId: string): Promise<UsageSession> {
    return this.#end(await this.get(actor, sessionId))
  }

  /** Without an id, the report is about the usage's latest session. */
  report(deviceId: string, usageName: string, sessionId: string | undefined, report: UsageReport): Promise<unknown> {
    return this.#revise(deviceId, usageName, (change, _slot, latest) => {
      if (!latest || (sessionId ?? latest.value.sessionId) !== latest.value.sessionId) return
      const next = afterReport(latest.value, report, this.#parts.runtime.clock.now())
      if (next !== latest.value) this.#save(change, next, latest)
    })
  }

  /**
   * Takes a new measurement as a sign that the session runs, in line with the device's reports. Resolves with the
   * session, unless it is not the device's.
   */
  measured(
    deviceId: string,
    sessionId: string,
    isRepeat: (session: UsageSession) => Promise<boolean>,
  ): Promise<UsageSession | undefined> {
    const { store, clock } = this.#parts.runtime
    return this.#mutex.run(deviceId, () =>
      retryOnConflict(async () => {
        const stored = await this.read(sessionId)
        if (stored?.value.deviceId !== deviceId) return undefined
        const next = afterReport(stored.value, { kind: 'running' }, clock.now())
        if (next === stored.value || (await isRepeat(stored.value))) return stored.value
        const change = new Change()
        this.#save(change, next, stored)
        await store.commit(change)
        return next
      }),
    )
  }

  read(sessionId: string): Promise<Versioned<UsageSession> | undefined> {
    return this.#parts.runtime.store.getJson<UsageSession>(USAGE_RECORDS + keyPart(sessionId))
  }

  async get(actor: Actor, sessionId: string): Promise<UsageSession> {
    const record = await this.read(sessionId)
    if (!record) throw new Refusal('unknown_session', `There is no session ${quote(sessionId)}`)
    checkSees(actor, record.value.deviceId)
    return record.value
  }

  list(
    actor: Actor,
    filter: { deviceId?: string; status?: UsageStatus },
    page: PageRequest,
  ): Promise<Page<UsageSession>> {
    const where = ({ deviceId, status }: UsageSession): boolean =>
      (filter.deviceId ?? deviceId) === deviceId &&
      (filter.status ?? status) === status &&
      (actor.role?.sees(deviceId) ?? false)
    return listPage(this.#parts.runtime.store, { span: under(USAGE_RECORDS), read: jsonOf<UsageSession>, where }, page)
  }

  #end({ sessionId, deviceId, usageName }: UsageSession): Promise<UsageSession> {
    const { runtime, principals, biotShadows } = this.#parts
    return this.#revise(deviceId, usageName, async (change, slot, latest) => {
      const isInShadow = latest?.value.sessionId === sessionId
      const record = isInShadow ? latest : ((await this.read(sessionId)) as Versioned<UsageSession>)
      // If the device is gone, or someone has rewritten the shadow, no confirmation will come.
      const canConfirm = isInShadow && principals.device(deviceId) !== undefined
      if (record.value.status === 'stopped' || (record.value.status === 'stopping' && canConfirm)) return record.value
      const next: UsageSession = canConfirm
        ? { ...record.value, status: 'stopping' }
        : stopped(record.value, runtime.clock.now())
      if (isInShadow) biotShadows.desire(change, slot, desiredFor(next))
      return this.#save(change, next, record)
    })
  }

  async #endAllOf(deviceId: string): Promise<void> {
    for await (const page of this.#parts.runtime.store.scan(under(USAGE_RECORDS))) {
      for (const session of page.map(jsonOf<UsageSession>)) {
        if (session.deviceId === deviceId && session.status !== 'stopped') await this.#end(session)
      }
    }
  }

  #revise<Result>(
    deviceId: string,
    usageName: string,
    step: (change: Change, slot: Slot, latest: Versioned<UsageSession> | undefined) => Result | Promise<Result>,
  ): Promise<Result> {
    const { runtime, biotShadows } = this.#parts
    return this.#mutex.run(deviceId, () =>
      retryOnConflict(async () => {
        const slot = await biotShadows.open(deviceId, usageName)
        const latestId = idInContext('sessionId', metadataIn(slot.draft.shadow.state.desired).context)
        const latest = latestId === undefined ? undefined : await this.read(latestId)
        const change = new Change()
        // A device can write its own shadow, and so name a session that is not its own.
        const result = await step(change, slot, latest?.value.deviceId === deviceId ? latest : undefined)
        slot.draft.save(change)
        if (change.writes.length > 0) await runtime.store.commit(change)
        return result
      }),
    )
  }

  #save(change: Change, session: UsageSession, stored?: Versioned<UsageSession>): UsageSession {
    change.putJson(USAGE_RECORDS + session.sessionId, session, stored?.version ?? 0)
    this.changed.publish(change, session, { device: session.deviceId })
    return session
  }
}
