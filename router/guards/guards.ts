import { type Actor, checkSees } from '../../access/actors.js'
import { unknownDevice } from '../../access/devices.js'
import type { Principals } from '../../access/principals.js'
import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { PLACE_EXAMPLE } from '../../common/sun.js'
import { printable, quote } from '../../common/text.js'
import { durationInWords, isoTime } from '../../common/time.js'
import { type Edge, readEdge } from '../../common/time-of-day.js'
import { wallTimeAt } from '../../common/zones.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import { evaluate, valueAt } from '../conditions.js'
import type { DeviceState } from '../devices/device-state.js'
import { numberIn } from '../readings/values.js'
import { type FieldGuard, type Guard, isFieldGuard } from './guard.js'
import { type Locale, windowAt } from './windows.js'

/** Why something was not done. */
export interface Skip {
  reason: string
  /** The devices whose values it gives. */
  reasonAbout: string[]
}

export interface Judgment {
  /** Absent if all are true. */
  skip: Skip | undefined
  /** The guards that could not be judged, and do not allow for that. */
  unknown: Objection[]
  /** When the first of the open windows closes, and when the next opens. */
  closesAt: number | undefined
  opensAt: number | undefined
}

interface Objection {
  text: string
  deviceId?: string
  isUnknown?: true
}

interface Parts extends Locale {
  runtime: Runtime
  serverAlerts: ServerAlerts
  principals: Principals
  state: DeviceState
}

/** A reason gives a device's value, so it is for those who may see that device. */
export function reasonFor({ role }: Actor, { reason, reasonAbout }: Skip): string {
  return reasonAbout.every((id) => role?.sees(id)) ? reason : 'A guard on a device that you may not see was not met'
}

/** Judges the `onlyIf` of schedules and reactions. A schedule may bring a zone and a place of its own. */
export class Guards {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Refuses now what could never be judged. */
  check(actor: Actor, guards: Guard[] = [], own: Partial<Locale> = {}): void {
    for (const guard of guards) {
      if (isFieldGuard(guard)) {
        checkSees(actor, guard.deviceId)
        if (!this.#parts.principals.device(guard.deviceId)) throw unknownDevice(guard.deviceId)
      } else this.#edgesOf(guard.between, this.#localeOf(own))
    }
  }

  /** Throws a refusal if the actor may no longer see one of the devices. */
  async judge(actor: Actor, guards: Guard[], own: Partial<Locale> = {}): Promise<Judgment> {
    const now = this.#parts.runtime.clock.now()
    const locale = this.#localeOf(own)
    const windows = guards.flatMap(({ between }) =>
      between ? { between, ...windowAt(this.#edgesOf(between, locale), now, locale) } : [],
    )
    const time = isoTime(wallTimeAt(now, locale.zone)).slice(11, 16)
    const ofFields = await Promise.all(guards.filter(isFieldGuard).map((guard) => this.#objectionTo(actor, guard, now)))
    const objections: Objection[] = [
      ...windows
        .filter(({ closesAt }) => closesAt === undefined)
        .map(({ between }) => ({ text: `It is ${time}, which is not between ${between.join(' and ')}` })),
      ...ofFields.flatMap((objection) => objection ?? []),
    ]
    const reason = objections.map(({ text }) => text).join('. ')
    const reasonAbout = objections.flatMap(({ deviceId }) => deviceId ?? [])
    return {
      skip: objections.length > 0 ? { reason, reasonAbout } : undefined,
      unknown: objections.filter(({ isUnknown }) => isUnknown),
      closesAt: earliest(windows.flatMap(({ closesAt }) => closesAt ?? [])),
      opensAt: earliest(windows.map(({ opensAt }) => opensAt)),
    }
  }

  /** `title` names the schedule or reaction to a person. */
  tellOfUnknown(change: Change, { unknown }: Judgment, subject: string, title: string): void {
    for (const { text, deviceId } of unknown) {
      const message = `${title} was skipped, since a guard could not be judged: ${text}`
      this.#parts.serverAlerts.raise(change, { code: 'guard_unknown', subject, deviceId, message })
    }
  }

  /** Resolves the alerts of those guards that could be judged this time. */
  tellOfKnown(change: Change, guards: Guard[], { unknown }: Judgment, subject: string): void {
    for (const deviceId of new Set(guards.filter(isFieldGuard).map((guard) => guard.deviceId))) {
      if (unknown.some((objection) => objection.deviceId === deviceId)) continue
      this.#parts.serverAlerts.clear(change, { code: 'guard_unknown', subject, deviceId }, 'It can be judged again')
    }
  }

  async #objectionTo(actor: Actor, guard: FieldGuard, now: number): Promise<Objection | undefined> {
    const { principals, state } = this.#parts
    const { deviceId, field, operator, value, maxAge, ifUnknown } = guard
    const unknown = (text: string): Objection | undefined =>
      ifUnknown === 'run' ? undefined : { text, deviceId, isUnknown: true }
    checkSees(actor, deviceId)
    if (!principals.device(deviceId)) return unknown(`The device ${deviceId} has been deleted`)
    const { fields, timeOf } = await state.snapshot(deviceId)
    const found = valueAt(fields, field)
    const name = `${printable(field)} of ${deviceId}`
    // Firmware sends null for a sensor that it could not read.
    if (found === undefined || (found === null && value !== null)) return unknown(`${name} has no value`)
    const reportedAt = timeOf(field)
    if (maxAge !== undefined && now - (reportedAt ?? Number.NEGATIVE_INFINITY) > maxAge * SECOND) {
      const age = reportedAt === undefined ? 'of unknown age' : `${durationInWords(now - reportedAt)} old`
      return unknown(
        `${name} is ${quote(found)}, but that is ${age}, and may be ${durationInWords(maxAge * SECOND)} at most`,
      )
    }
    if (evaluate(guard, fields)) return undefined
    // Others send a word for it, such as "unavailable".
    if (/[<>]/.test(operator) && numberIn(value) !== undefined && numberIn(found) === undefined)
      return unknown(`${name} is ${quote(found)}, which is no number`)
    return { text: `${name} is ${quote(found)}, and must be ${operator} ${quote(value)}`, deviceId }
  }

  #localeOf({ zone = this.#parts.zone, place = this.#parts.place }: Partial<Locale>): Locale {
    return { zone, place }
  }

  #edgesOf(between: [string, string], { place }: Locale): [Edge, Edge] {
    const edges = between.map(readEdge) as [Edge, Edge]
    if (place || edges.every((edge) => typeof edge === 'number')) return edges
    const message = `A guard by the sun needs the server's place. Set SIGNALBOX_LOCATION to ${PLACE_EXAMPLE}`
    throw new Refusal('invalid_request', message, { field: 'onlyIf' })
  }
}

function earliest(times: number[]): number | undefined {
  return times.length > 0 ? Math.min(...times) : undefined
}
