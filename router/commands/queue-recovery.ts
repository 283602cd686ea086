import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { CommandRecords } from './command-records.js'
import type { DeviceQueue } from './device-queue.js'
import type { CommandEvent } from './lifecycle.js'

const DEVICES_AT_ONCE = 200

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  records: CommandRecords
  queues: ReadonlyMap<string, DeviceQueue>
  queueOf(deviceId: string): DeviceQueue
  dropIfIdle(deviceId: string): void
  offersChanged: Signal<[string]>
}

/** Reads queues from the store, and puts right what a crash, an outage or a device's deletion has left in them. */
export class QueueRecovery {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): Promise<void> {
    const { recovery } = this.#parts.runtime.store
    recovery.onStart(() => this.#forAll((id) => this.#repair(id)))
    recovery.onRepair(() => this.#forAll((id) => this.#load(id).then(() => this.#repair(id))))
    return this.#forAll((id) => this.#load(id))
  }

  /** The end of an outage, or of a reload, brings a repair of all. A read that fails by itself is tried again. */
  repairLater(deviceId: string): void {
    const { log, clock, store, nodes } = this.#parts.runtime
    if (nodes.refusal) return
    this.#repair(deviceId).catch((err) => {
      if (!isRefusal(err)) log.error({ err, deviceId }, "Reading a device's commands failed")
      else if (!store.outage) clock.after(SECOND, () => this.repairLater(deviceId))
    })
  }

  /** The queues that no node holds are the leader's to look at. */
  async #forAll(step: (deviceId: string) => Promise<void>): Promise<void> {
    const { runtime, records, queues } = this.#parts
    const { nodes } = runtime
    const stored = [...(await records.devicesWithOpen())].filter((id) => nodes.holds(id) || nodes.isLeader)
    const busy = [...queues]
      .filter(([, { isIdle, open }]) => !isIdle || (open.isHeld && !open.isLoaded))
      .map(([id]) => id)
    const deviceIds = [...new Set([...busy, ...stored])]
    while (deviceIds.length > 0) await Promise.all(deviceIds.splice(0, DEVICES_AT_ONCE).map(step))
  }

  async #load(deviceId: string): Promise<void> {
    const { runtime, queueOf } = this.#parts
    if (runtime.nodes.holds(deviceId)) await queueOf(deviceId).open.load()
  }

  async #repair(deviceId: string): Promise<void> {
    const { principals, broker, queueOf, dropIfIdle, offersChanged } = this.#parts
    const queue = queueOf(deviceId)
    const open = Array.from(await queue.open.current(), ([, { value }]) => value)
    for (const { commandId, status, attempts, sentVia = '' } of open) {
      const report = (event: CommandEvent): void => queue.report({ commandId, event, isFact: true })
      if (!principals.device(deviceId)) report({ kind: 'cancelled', note: 'The device was deleted' })
      if (status !== 'sent' || broker.peersOf(deviceId).some(({ info }) => info.sessionIdentifier === sentVia)) continue
      if (!(await broker.isOpen(sentVia))) report({ kind: 'lost', attempt: attempts })
    }
    if (open.some(({ offer }) => offer)) offersChanged.emit(deviceId)
    if (open.length > 0 || !queue.isIdle) queue.wake()
    dropIfIdle(deviceId)
  }
}
