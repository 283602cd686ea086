import { type Actor, checkSees } from '../../access/actors.js'
import { groupName, unknownDevice } from '../../access/devices.js'
import type { Principals } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { Closed, WrittenTime } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { isoTime, readTime } from '../../common/time.js'
import { type Static, Type } from '../../common/typebox.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'

export const NewSilence = Closed({
  deviceId: Type.Optional(Type.String()),
  group: Type.Optional(Type.String({ minLength: 1, maxLength: 128 })),
  until: WrittenTime,
})

export interface Silence {
  silenceId: string
  device?: { name: string; uid: string } | undefined
  group?: string | undefined
  until: number
  createdBy: string
}

interface Parts {
  runtime: Runtime
  principals: Principals
  zone: string
  /** Adds to the commit that ends a silence early. */
  onLifting(change: Change): void
}

export function silenceView({ silenceId, device, group, until, createdBy }: Silence): object {
  return { silenceId, deviceId: device?.name ?? null, group: group ?? null, until: isoTime(until), createdBy }
}

/** Times in which a device's alerts are recorded, but not sent. */
export class Silences {
  readonly table: Table<Silence>
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
    this.table = new Table(parts.runtime, 'silence')
  }

  /** When the last of the silences that cover the device ends, if any does. */
  endFor(deviceId: string | undefined): number | undefined {
    const device = this.#parts.principals.device(deviceId ?? '')
    const covers = (each: Silence): unknown =>
      device && (each.group === undefined ? each.device?.uid === device.uid : device.groups.includes(each.group))
    return this.#standing().reduce((end, each) => (covers(each) ? Math.max(end, each.until) : end), 0) || undefined
  }

  /** Those that cover a device which the actor sees. */
  list({ role }: Actor): Silence[] {
    const groups = new Set(
      this.#parts.principals.all().flatMap((row) => (row.kind === 'device' && role?.sees(row.name) ? row.groups : [])),
    )
    return this.#standing()
      .filter(({ device, group = '' }) =>
        device ? role?.sees(device.name) : role?.seesGroup(group) || groups.has(group),
      )
      .sort((a, b) => (a.silenceId < b.silenceId ? 1 : -1))
  }

  create(actor: Actor, input: Static<typeof NewSilence>): Promise<Silence> {
    const { runtime, principals, zone } = this.#parts
    const [deviceId, group] = [input.deviceId?.trim(), input.group === undefined ? undefined : groupName(input.group)]
    if ((deviceId === undefined) === (group === undefined))
      throw new Refusal('invalid_request', 'Give exactly one of "deviceId" and "group"')
    checkReach(actor, deviceId, group)
    const found = principals.device(deviceId ?? '')
    if (deviceId !== undefined && !found) throw unknownDevice(deviceId)
    const until = readTime(input.until, zone, 'until')
    if (until <= runtime.clock.now())
      throw new Refusal('invalid_time', `until: ${isoTime(until)} has passed already`, { field: 'until' })
    const device = found && { name: found.name, uid: found.uid }
    const silence = { silenceId: `sil_${runtime.ids.next()}`, device, group, until, createdBy: actor.name }
    return this.table.update(silence.silenceId, () => silence)
  }

  async remove(actor: Actor, silenceId: string): Promise<Silence> {
    const silence = this.#standing().find((each) => each.silenceId === silenceId)
    if (!silence) throw new Refusal('unknown_silence', `There is no silence ${quote(silenceId)}`)
    checkReach(actor, silence.device?.name, silence.group)
    await this.table.update(silenceId, (_, change) => void this.#parts.onLifting(change))
    return silence
  }

  sweep(): Promise<void> {
    const [standing, change] = [new Set(this.#standing()), new Change()]
    for (const each of this.table.all()) if (!standing.has(each)) this.table.stage(change, each.silenceId, undefined)
    return this.#parts.runtime.store.commit(change)
  }

  #standing(): Silence[] {
    const { runtime, principals } = this.#parts
    return this.table
      .all()
      .filter(({ until }) => until > runtime.clock.now())
      .filter(({ device }) => !device || principals.device(device.name)?.uid === device.uid)
  }
}

function checkReach(actor: Actor, deviceId: string | undefined, group = ''): void {
  if (deviceId !== undefined) checkSees(actor, deviceId)
  else if (!actor.role?.seesGroup(group))
    throw new Refusal('forbidden', `${actor.name} may not see the whole group ${quote(group)}`)
}
