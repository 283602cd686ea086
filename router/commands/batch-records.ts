import type { ErrorBody } from '../../common/errors.js'
import { timeKey } from '../../common/ids.js'
import type { Page, PageRequest } from '../../common/paging.js'
import { Change } from '../../persistence/change.js'
import { keyPart, under } from '../../persistence/keys.js'
import { lastLevel, listPage } from '../../persistence/listing.js'
import { jsonOf, type Store, type Versioned } from '../../persistence/store.js'
import { OPEN_STATUSES, type Status } from './command.js'
import { batchCounts, WAITING } from './command-keys.js'
import type { RolloutPlan } from './rollout-plan.js'

export const BATCH_ID_PREFIX = 'bat_'
const RECORDS = 'batch/'
const CONTROLS = 'batch-control/'
const UNSETTLED = 'batch-unsettled/'

export interface Rejection {
  deviceId: string
  error: ErrorBody
}

export interface BatchRecord {
  batchId: string
  type: string
  createdAt: number
  createdBy: string
  /** Tells its sender from a later one of the same name. Before format 3 it was not noted. */
  senderUid?: string | undefined
  /** A command's id, or why there is none. */
  results: (string | Rejection)[]
}

/** The small part of a batch that changes. Only a rollout has one from the start. */
export interface BatchControl {
  createdBy: string
  plan?: RolloutPlan | undefined
  nextTurnAt: number
  stop?: { state: 'aborted' | 'cancelled'; note: string } | undefined
  /** No turn is left to give, and nothing to cancel. */
  isSettled?: boolean | undefined
}

export interface Tally {
  counts: Partial<Record<Status, number>>
  open: number
  /** Of the open ones, those that have had no turn. */
  waiting: number
}

export function commandIdsIn({ results }: BatchRecord): string[] {
  return results.filter((result) => typeof result === 'string')
}

/** Batches in the store. */
export class BatchRecords {
  readonly #store: Store

  constructor(store: Store) {
    this.#store = store
  }

  async read(batchId: string): Promise<BatchRecord | undefined> {
    return (await this.#store.getJson<BatchRecord>(RECORDS + keyPart(batchId)))?.value
  }

  list(page: PageRequest, where?: (record: BatchRecord) => boolean): Promise<Page<BatchRecord>> {
    return listPage(this.#store, { span: under(RECORDS), read: jsonOf<BatchRecord>, where }, page)
  }

  add(change: Change, record: BatchRecord): void {
    change.putJson(RECORDS + record.batchId, record)
  }

  control(batchId: string): Promise<Versioned<BatchControl> | undefined> {
    return this.#store.getJson<BatchControl>(CONTROLS + keyPart(batchId))
  }

  saveControl(change: Change, batchId: string, control: BatchControl, version: number): Change {
    if (control.isSettled) change.remove(UNSETTLED + batchId)
    else if (version === 0 || control.stop) change.put(UNSETTLED + batchId, '')
    return change.putJson(CONTROLS + batchId, control, version)
  }

  async unsettledIds(): Promise<string[]> {
    return (await this.#store.list(under(UNSETTLED))).map(({ key }) => lastLevel(key))
  }

  async tally(batchId: string): Promise<Tally> {
    const entries = await this.#store.list(under(batchCounts(batchId)))
    const { [WAITING]: waiting = 0, ...counts } = Object.fromEntries(
      entries.map((entry) => [lastLevel(entry.key), jsonOf<number>(entry)]),
    )
    return { counts, waiting, open: OPEN_STATUSES.reduce((sum, status) => sum + (counts[status] ?? 0), 0) }
  }

  async sweep(cutoff: number): Promise<void> {
    for await (const page of this.#store.scan({ from: RECORDS, to: RECORDS + BATCH_ID_PREFIX + timeKey(cutoff) })) {
      for (const { key } of page) {
        const batchId = lastLevel(key)
        const { counts, open } = await this.tally(batchId)
        if (open > 0) continue
        const change = new Change()
        for (const prefix of [RECORDS, CONTROLS, UNSETTLED]) change.remove(prefix + batchId)
        for (const status of Object.keys(counts)) change.remove(batchCounts(batchId) + status)
        await this.#store.commit(change)
      }
    }
  }
}
