import type { Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Runtime } from '../../persistence/runtime.js'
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
}

/** Reads queues from the store, and puts right what a crash, an outage or a device's deletion has left in them. */
export class QueueRecovery {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    const { runtime, records, queues, queueOf } = this.#parts
    runtime.store.keepFresh(() => this.#repairAll())
    if (runtime.cluster) return this.#repairAll()
    for (const record of await records.readOpen()) queueOf(record.value.deviceId).open.remember(record)
    await Promise.all([...queues.keys()].map((deviceId) => this.#repair(deviceId, false)))
  }

  repairLater(deviceId: string): void {
    this.#inBackground(deviceId, () => this.#repair(deviceId, !this.#parts.queueOf(deviceId).isComplete))
  }

  /** For a queue that has come to be held: once all nodes know of its device's connection, they tell of each step. */
  completeLater(deviceId: string): void {
    const { runtime, queueOf } = this.#parts
    const queue = queueOf(deviceId)
    this.#inBackground(deviceId, async () => {
      while (queue.isHeld && !queue.isComplete) {
        const [connection = ''] = queue.connections
        await runtime.cluster?.agreeOrRefuse()
        await this.#repair(deviceId, true)
        if (queue.connections.has(connection)) queue.isComplete = true
      }
    })
  }

  /** The end of an outage brings a repair of all. A read that fails by itself is tried again. */
  #inBackground(deviceId: string, work: () => Promise<void>): void {
    const { log, clock, store } = this.#parts.runtime
    work().catch((err) => {
      if (!isRefusal(err)) log.error({ err, deviceId }, "Reading a device's commands failed")
      else if (!store.outage) clock.after(SECOND, () => this.#inBackground(deviceId, work))
    })
  }

  /** The queues that no node holds are the leader's to look at. */
  async #repairAll(): Promise<void> {
    const { runtime, records, queues, queueOf } = this.#parts
    await runtime.cluster?.agree()
    const stored = await records.devicesWithOpen()
    const isLeader = runtime.cluster?.members.isLeader ?? true
    const toRead: string[] = []
    for (const deviceId of new Set([...queues.keys(), ...stored])) {
      const queue = queueOf(deviceId)
      if (queue.isHeld && !queue.isComplete) this.completeLater(deviceId)
      if (queue.open.size > 0 || (stored.has(deviceId) && (queue.isHeld || isLeader))) toRead.push(deviceId)
      else if (queue.hasTasks) queue.wake()
    }
    for (let start = 0; start < toRead.length; start += DEVICES_AT_ONCE) {
      await Promise.all(toRead.slice(start, start + DEVICES_AT_ONCE).map((deviceId) => this.#repair(deviceId, true)))
    }
  }

  async #repair(deviceId: string, mustRead: boolean): Promise<void> {
    const { runtime, principals, broker, records, queueOf } = this.#parts
    const queue = queueOf(deviceId)
    // A read can see a command as sent before its commit has handed it to the connection.
    if (mustRead && queue.isHeld) await queue.open.load().then(() => runtime.store.settled())
    const open = queue.isHeld ? queue.open.commands() : (await records.readOpen(deviceId)).map(({ value }) => value)
    for (const { commandId, status, attempts, sentVia = '' } of open) {
      const report = (event: CommandEvent): void => queue.report({ commandId, event, isFact: true })
      if (!principals.device(deviceId)) report({ kind: 'cancelled', note: 'The device was deleted' })
      if (status !== 'sent') continue
      const isHere = broker.peersOf(deviceId).some(({ info }) => info.sessionIdentifier === sentVia)
      const isCarried = isHere ? queue.open.carried.has(commandId) : await broker.isOpen(sentVia).catch(() => true)
      if (!isCarried) report({ kind: 'lost', attempt: attempts })
    }
    if (open.length > 0 || queue.hasTasks) queue.wake()
    queue.tidy()
  }
}
