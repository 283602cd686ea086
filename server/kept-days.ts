import { AUDIT } from '../access/audit.js'
import { DAY, HOUR } from '../common/clock.js'
import { isRefusal } from '../common/errors.js'
import { timeKey, timeOfKey } from '../common/ids.js'
import { isoTime } from '../common/time.js'
import { under } from '../persistence/keys.js'
import type { Store } from '../persistence/store.js'
import { ID_PREFIX, RECORDS } from '../router/commands/command-keys.js'
import { HistoryRecords } from '../router/telemetry/history-records.js'
import type { Runtime } from '../runtime/runtime.js'
import { Table } from '../runtime/table.js'
import { type Settings, variableOf } from './settings/schema.js'

/** The sweep runs on the hour, and history goes by whole hours. */
const SWEEP_LAG_MS = 2 * HOUR

/** Until `KeptDays` has started. */
export const DEFAULT_KEPT_DAYS = { retentionDays: 30, telemetryDays: 30, summaryDays: 1830 }

type Name = keyof typeof DEFAULT_KEPT_DAYS

interface Kept {
  oldest(store: Store): Promise<number | undefined>
  describeBefore(store: Store, cutoff: number, days: number): Promise<string>
}

const KEPT: Record<Name, Kept> = {
  retentionDays: {
    async oldest(store) {
      const [first] = await store.list({ ...under(AUDIT), limit: 1, keysOnly: true })
      return first && timeOfKey(first.key.slice(AUDIT.length))
    },
    async describeBefore(store, cutoff) {
      const count = (prefix: string): Promise<number> => store.count({ from: prefix, to: prefix + timeKey(cutoff) })
      const [entries, commands] = await Promise.all([count(AUDIT), count(RECORDS + ID_PREFIX)])
      return `${entries} audit entries, up to ${commands} commands, and the runs, batches, measurements and webhook attempts`
    },
  },
  telemetryDays: {
    oldest: (store) => new HistoryRecords(store).oldest(),
    async describeBefore(store, cutoff, days) {
      const { count, devices } = await new HistoryRecords(store).countBefore(cutoff, 'hours')
      const summaries = days === 0 ? `, ${await KEPT.summaryDays.describeBefore(store, Infinity, 0)}` : ''
      const what = days === 0 ? `${count} hours of history` : `the minutes in ${count} hours of history`
      return `${what}, of ${devices} devices${summaries}, and the offline spans`
    },
  },
  summaryDays: {
    oldest: async () => undefined,
    async describeBefore(store, cutoff) {
      const { count, devices } = await new HistoryRecords(store).countBefore(cutoff, 'days')
      return `${count} days of hourly summaries, of ${devices} devices`
    },
  },
}

/**
 * How long records are kept. The store remembers it, so that a start which lacks the setting, as after a restore on another
 * machine, deletes nothing. All nodes go by the value that was given last.
 */
export class KeptDays {
  readonly #runtime: Runtime
  readonly #given: Pick<Settings, Name>
  readonly #table: Table<{ name: Name; days: number }>

  constructor(runtime: Runtime, given: Pick<Settings, Name>) {
    this.#runtime = runtime
    this.#given = given
    this.#table = new Table(runtime, 'kept-days')
  }

  async start(): Promise<void> {
    const { limits, store, clock, log } = this.#runtime
    await this.#table.start()
    this.#table.changed.listen((row) => row && Object.assign(limits, { [row.name]: row.days }))
    for (const name of Object.keys(KEPT) as Name[]) {
      const [given, remembered] = [this.#given[name], this.#table.get(name)?.days]
      const before = remembered ?? (await this.#daysHeld(name))
      const days = given ?? before
      const setting = variableOf(name)
      limits[name] = days
      if (days < before) {
        const cutoff = clock.now() - days * DAY
        const doomed = await KEPT[name].describeBefore(store, cutoff, days)
        log.warn(
          {},
          `${setting} is lowered from ${before} to ${days}. On the hour, this deletes ${doomed} from before ${isoTime(cutoff)}. To keep them, start again with ${before} by then`,
        )
      } else if (given === undefined && days !== DEFAULT_KEPT_DAYS[name]) {
        const why = remembered === undefined ? 'the age of the oldest record' : 'as the store remembers'
        log.info({}, `${setting} is not set, and so is ${days}, ${why}`)
      }
      if (days !== remembered) await this.#remember(name, days, given !== undefined)
    }
  }

  /** Before format 3 the setting was not stored. It was at least what it has let stay. */
  async #daysHeld(name: Name): Promise<number> {
    const { store, clock } = this.#runtime
    const oldest = (await KEPT[name].oldest(store)) ?? clock.now()
    return Math.max(DEFAULT_KEPT_DAYS[name], Math.ceil((clock.now() - oldest - SWEEP_LAG_MS) / DAY))
  }

  /** A server starts on a full disk too, perhaps with a lower value to make room. */
  async #remember(name: Name, days: number, isGiven: boolean): Promise<void> {
    const { store, log } = this.#runtime
    try {
      await this.#table.update(name, (row) => (row && !isGiven ? row : { name, days }))
    } catch (error) {
      if (!isRefusal(error, 'store_unavailable')) throw error
      const stop = store.recovered.listen(() => {
        stop()
        this.#remember(name, days, isGiven).catch((err) => log.error({ err }, `Could not store ${variableOf(name)}`))
      })
    }
  }
}
