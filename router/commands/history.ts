import type { Actor } from '../../access/actors.js'
import { type Page, type PageRequest, pageOf } from '../../common/paging.js'
import type { Entry } from '../../persistence/backend.js'
import { lastLevel, listPage, type TimeRange, timeSpan } from '../../persistence/listing.js'
import type { Runtime } from '../../persistence/runtime.js'
import { jsonOf } from '../../persistence/store.js'
import type { Batches } from './batches.js'
import { type Command, isOpen, type Status } from './command.js'
import { deviceIndex, ID_PREFIX, RECORDS, statusIndex, totalKey } from './command-keys.js'
import type { CommandRecords } from './command-records.js'
import type { Queues } from './queues.js'
import { maySee } from './rules/role-rules.js'

export interface HistoryFilter extends TimeRange {
  deviceId?: string | undefined
  batchId?: string | undefined
  type?: string | undefined
  status?: Status | undefined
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

/** Lists commands, through the narrowest index that a filter allows. */
export class History {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async list(actor: Actor, filter: HistoryFilter, page: PageRequest): Promise<Page<Command>> {
    const { runtime, records, queues, batches } = this.#parts
    const { deviceId, batchId, status, type } = filter
    const where = (command: Command | undefined): command is Command =>
      command !== undefined && fits(command, filter) && maySee(actor, command)
    const isNarrowed = deviceId === undefined ? !actor.role?.seesEveryDevice : !actor.role?.sees(deviceId)
    const read = async (id: string): Promise<Command | undefined> => (await records.read(id))?.value
    if (status && isOpen({ status }))
      return pageOf(
        queues
          .allOpen()
          .filter(where)
          .sort((a, b) => (a.commandId < b.commandId ? 1 : -1)),
        page,
      )
    if (batchId !== undefined) {
      const commands = await Promise.all((await batches.commandIds(actor, batchId)).reverse().map(read))
      return pageOf(commands.filter(where), page)
    }

    const index = deviceId === undefined ? status && statusIndex(status) : deviceIndex(deviceId)
    const narrowings = [deviceId, status, type].filter((each) => each !== undefined).length
    return listPage(
      runtime.store,
      {
        span: timeSpan((index ?? RECORDS) + ID_PREFIX, filter),
        read: (entry: Entry) => (index ? read(lastLevel(entry.key)) : jsonOf<Command>(entry)),
        where: isNarrowed || narrowings > (index ? 1 : 0) ? where : undefined,
        total: !isNarrowed && narrowings <= 1 ? await this.#keptTotal(filter) : undefined,
      },
      page,
    )
  }

  async #keptTotal({ deviceId, status, type, startTime, endTime }: HistoryFilter): Promise<number | undefined> {
    const { store } = this.#parts.runtime
    if (startTime !== undefined || endTime !== undefined) return undefined
    if (deviceId !== undefined) return store.counter(totalKey('device', deviceId))
    if (status !== undefined) return store.counter(totalKey('status', status))
    return store.counter(type === undefined ? totalKey('all') : totalKey('type', type))
  }
}
