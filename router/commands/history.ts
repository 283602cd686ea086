import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Actor } from '../../access/actors.js'
import { type Page, type PageRequest, pageOf } from '../../common/paging.js'
import { type IdList, pageOfIds } from '../../persistence/facet-index.js'
import { listPage, type TimeRange, timeSpan } from '../../persistence/listing.js'
import { jsonOf } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Batches } from './batches.js'
import { type Command, isOpen, type Status } from './command.js'
import { BY_APPROVERS, BY_DEVICE, BY_KIND } from './command-index.js'
import { ID_PREFIX, RECORDS, TOTAL } from './command-keys.js'
import type { CommandRecords } from './command-records.js'
import { isOwed } from './follow-up.js'
import type { Queues } from './queues.js'
import { maySee } from './rules/role-rules.js'

const READS_A_TURN = 500

export interface HistoryFilter extends TimeRange {
  deviceId?: string | undefined
  batchId?: string | undefined
  type?: string | undefined
  status?: Status | undefined
  /** Only the follow-ups that are owed: one for each timed command that may be running. */
  running?: boolean | undefined
}

interface Parts {
  runtime: Runtime
  records: CommandRecords
  queues: Queues
  batches: Batches
}

function fits(command: Command, { deviceId, batchId, type, status, startTime = 0, endTime }: HistoryFilter): boolean {
  return (
    (deviceId ?? command.deviceId) === command.deviceId &&
    (batchId === undefined || batchId === command.source?.batchId) &&
    (type ?? command.type) === command.type &&
    (status ?? command.status) === command.status &&
    command.createdAt >= startTime &&
    command.createdAt <= (endTime ?? command.createdAt)
  )
}

function soonestDueFirst(a: Command, b: Command): number {
  return (a.follows?.dueAt ?? 0) - (b.follows?.dueAt ?? 0) || a.commandId.localeCompare(b.commandId)
}

/** Lists commands, newest first. */
export class History {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async list(actor: Actor, filter: HistoryFilter, page: PageRequest): Promise<Page<Command>> {
    const { runtime, queues, batches } = this.#parts
    const { store } = runtime
    const { deviceId, batchId, status, type, startTime, endTime } = filter
    const where = (command: Command): boolean => fits(command, filter) && maySee(actor, command)
    if (filter.running) {
      const owed = (await queues.allOpen(deviceId)).filter((command) => isOwed(command) && where(command))
      return pageOf(owed.sort(soonestDueFirst), page)
    }
    if (batchId !== undefined) {
      return pageOf((await this.#read((await batches.commandIds(actor, batchId)).reverse())).filter(where), page)
    }
    if ((deviceId ?? status ?? type) === undefined && actor.role?.seesEveryDevice) {
      const total = (startTime ?? endTime) === undefined ? await store.counter(TOTAL) : undefined
      return listPage(store, { span: timeSpan(RECORDS + ID_PREFIX, filter), read: jsonOf<Command>, total }, page)
    }
    // These first: one that ends meanwhile is then found twice, and not missed.
    const open = status && !isOpen({ status }) ? [] : await queues.allOpen(deviceId)
    const others = open.filter(where).map(({ commandId }) => commandId)
    const lists = status && isOpen({ status }) ? [] : await this.#listsFor(actor, filter)
    const { ids, total } = await pageOfIds(store, { lists, others, idPrefix: ID_PREFIX, startTime, endTime }, page)
    return { items: (await this.#read([...new Set(ids)])).filter(where), total }
  }

  async #listsFor(actor: Actor, { deviceId, type, status }: HistoryFilter): Promise<IdList[]> {
    const { store } = this.#parts.runtime
    const { role } = actor
    if (!role) return []
    if (deviceId === undefined && role.seesEveryDevice) return BY_KIND.find(store, [type, status])
    const wanted = [deviceId, type, status]
    const seen = await BY_DEVICE.find(store, wanted, ([device = '']) => role.sees(device))
    const isAskedOnly = ([device = '', , , ...approvers]: string[]): boolean =>
      !role.sees(device) && approvers.includes(role.name)
    return role.seesEveryDevice ? seen : [...seen, ...(await BY_APPROVERS.find(store, wanted, isAskedOnly))]
  }

  async #read(ids: string[]): Promise<Command[]> {
    const commands: Command[] = []
    for (let start = 0; start < ids.length; start += READS_A_TURN) {
      if (start > 0) await nextTurn()
      const records = await Promise.all(
        ids.slice(start, start + READS_A_TURN).map((id) => this.#parts.records.read(id)),
      )
      for (const record of records) if (record) commands.push(record.value)
    }
    return commands
  }
}
