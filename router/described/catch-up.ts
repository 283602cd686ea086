import type { Devices } from '../../access/devices.js'
import type { Principals } from '../../access/principals.js'
import type { BrokerPort, RetainedMessage } from '../../broker/port.js'
import { isSameJson, own } from '../../common/json.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Activity } from '../devices/activity.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Availability } from './availability.js'
import { SETTLE_MS } from './carriers.js'
import { contentsOf, readable } from './contents.js'
import { messageOf } from './courier.js'
import type { DescribedDevices } from './described-devices.js'
import { stateFilters } from './descriptions.js'
import type { Described } from './firmware.js'
import { incomingOf, type Reports, silentValues } from './reports.js'

const DEVICES_AT_ONCE = 200

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  devices: Devices
  dialects: Dialects
  described: DescribedDevices
  availability: Availability
  activity: Activity
  state: DeviceState
  reports: Reports
}

/** Finds out what a device has said while nobody listened for it: from retained messages, and by asking it. */
export class CatchUp {
  readonly #parts: Parts
  readonly #asking = new Map<string, () => void>()
  #work: Promise<unknown> = Promise.resolve()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, broker, principals, devices, dialects, described, availability } = this.#parts
    const { nodes } = runtime
    devices.afterCreate(({ name }) => this.#introduce(name).catch(this.#onFailure))
    described.changed.listen((next, old) => {
      if (!next || nodes.leader !== nodes.id) return
      const { name, uid } = next.device
      const hasMoved =
        old && !isSameJson([stateFilters(old), old.availability], [stateFilters(next), next.availability])
      if (hasMoved && old.device.uid === uid) this.#later(() => this.#introduce(name, old))
    })
    principals.changed.listen((row, old) => {
      const hasBecome = row?.kind === 'device' && old?.kind === 'device' && row.described && !old.described
      if (hasBecome && nodes.leader === nodes.id) this.#later(() => this.#introduce(row.name))
    })
    // A crash may have come between a retained will and the note of it.
    dialects.changed.listen((dialect) => {
      const all = described.all().filter(({ device }) => device.dialect === dialect)
      while (all.length > 0) {
        const some = all.splice(0, DEVICES_AT_ONCE)
        this.#later(() => Promise.all(some.map((device) => this.#readAvailability(device, device))))
      }
    })
    broker.retainedImported.listen(({ topic }) => {
      for (const id of described.reporting.idsFor(topic)) this.#later(() => this.#readRetained(id))
    })
    availability.heard.listen((device, isOnline) => this.#askOnceSettled(device, isOnline))
    // It may have been away with no will to say so, as while the server was down.
    this.#parts.reports.greeted.listen((device) => this.#askOnceSettled(device, true))
  }

  #askOnceSettled({ device: { name }, firmware }: Described, isOnline: boolean): void {
    this.#asking.get(name)?.()
    this.#asking.delete(name)
    if (!isOnline || !firmware.ask) return
    const ask = (): void => {
      this.#asking.delete(name)
      this.#ask(name, 'back')
    }
    this.#asking.set(name, this.#parts.runtime.clock.after(SETTLE_MS, ask))
  }

  async stop(): Promise<void> {
    await this.settled()
    for (const cancel of this.#asking.values()) cancel()
  }

  async settled(): Promise<void> {
    await this.#work
  }

  #later(task: () => Promise<unknown>): void {
    this.#work = this.#work.then(task).catch(this.#onFailure)
  }

  readonly #onFailure = (err: unknown): void => {
    this.#parts.runtime.log.warn({ err }, "Could not read a device's retained messages")
  }

  async #introduce(id: string, old?: Described): Promise<void> {
    await this.#readRetained(id, old)
    this.#asking.get(id)?.()
    this.#asking.delete(id)
    if (!old || old.topic !== this.#parts.described.get(id)?.topic) this.#ask(id, 'added')
  }

  async #readRetained(id: string, old?: Described): Promise<void> {
    const device = this.#parts.described.get(id)
    if (!device) return
    await this.#readAvailability(device, old)
    await this.#readState(device)
  }

  async #retained(filter: string): Promise<RetainedMessage[]> {
    const found: RetainedMessage[] = []
    for await (const message of this.#parts.broker.retained(filter)) found.push(message)
    return found
  }

  /** `old` is what it was listened to as, if it was. */
  async #readAvailability(device: Described, old?: Described): Promise<void> {
    const { runtime, availability } = this.#parts
    const { name, described } = device.device
    const found = await Promise.all(
      device.availability.map(async (entry) => (await this.#retained(entry.topic)).map((each) => ({ entry, ...each }))),
    )
    for (const { entry, topic, payload, storedAt = 0 } of found.flat().sort(oldestFirst)) {
      const isUp = readable(() => availability.read(entry, incomingOf(topic, payload, runtime).body))
      const heardAt = availability.heardAt(name, entry)
      const isKnownEntry = old?.availability.some((each) => isSameJson(each, entry))
      // A retained message does not say who published it, so where that matters it is trusted only at first.
      if (typeof isUp !== 'boolean' || (isUp && isKnownEntry && described?.carrier)) continue
      if (heardAt === undefined || storedAt > heardAt || (old && !isKnownEntry && storedAt === heardAt))
        availability.take(device, entry, isUp, storedAt)
    }
  }

  /** Only what is not known yet. It is no report: it confirms nothing, and has no place in history. */
  async #readState(device: Described): Promise<void> {
    const { runtime, availability, activity, state } = this.#parts
    const id = device.device.name
    const found = (await Promise.all(stateFilters(device).map((filter) => this.#retained(filter)))).flat()
    if (found.length === 0) return
    const known = await state.of(id)
    const all = found
      .sort(oldestFirst)
      .flatMap(({ topic, payload }) => readable(() => contentsOf(device, incomingOf(topic, payload, runtime))) ?? [])
    const fields = all.flatMap((each) => Object.entries(each.fields)).filter(([name]) => own(known, name) === undefined)
    const silent = all
      .flatMap(({ reports }) => silentValues(reports))
      .filter(([name]) => own(known, name) === undefined)
    if (availability.isOnline(id)) availability.noteReport(device, silent)
    if (fields.length > 0)
      await activity.telemetry.add(id, {
        readings: [{ fields: Object.fromEntries(fields) }],
        arrivedAt: undefined,
        isTimed: false,
      })
  }

  #ask(id: string, occasion: 'added' | 'back'): void {
    const { runtime, broker, described, availability } = this.#parts
    const device = described.get(id)
    if (!device || !availability.isOnline(id)) return
    const change = new Change()
    for (const question of device.firmware.ask?.(device, occasion) ?? [])
      broker.stage(change, { ...messageOf(question), isQuiet: true })
    if (change.effects.length > 0) runtime.store.commit(change).catch(() => {})
  }
}

function oldestFirst(a: RetainedMessage, b: RetainedMessage): number {
  return (a.storedAt ?? 0) - (b.storedAt ?? 0)
}
