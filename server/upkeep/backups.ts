import { randomBytes } from 'node:crypto'
import { hostname } from 'node:os'
import { HOUR } from '../../common/clock.js'
import { isRefusal, messageOf, Refusal, SetupError, systemCodeOf } from '../../common/errors.js'
import { isoTime } from '../../common/time.js'
import { BackupFolder, NoRoom, type SavedBackup } from '../../persistence/backup/backup-folder.js'
import { headerOfNow } from '../../persistence/backup/file-format.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { firstCronRun, readCron } from '../../scheduler/cron.js'
import type { Assembly } from '../assemble.js'
import { backupDirOf, type Settings } from '../settings/schema.js'

const KIND = 'backup'
const ID = 'state'
const FAILED = { code: 'backup_failed', subject: 'backups' } as const
/** After a failure, or a crash in the middle. */
const RETRY_MS = HOUR

export interface MadeBackup extends SavedBackup {
  createdAt: string
  /** The machine that has the file. */
  host: string
}

export interface BackupState {
  series: string
  /** Absent while backups are off. */
  plan?: Plan | undefined
  last?: MadeBackup
  /** Of the latest try, if that failed. */
  failure?: { time: string; message: string } | undefined
}

interface Plan {
  cron: string
  zone: string
  nextAt: number
}

/** The plain form of the setting, or nothing for `off`. */
export function readBackupSchedule({ backupSchedule }: Settings, now: number): string | undefined {
  try {
    return backupSchedule === 'off' ? undefined : readCron(backupSchedule, now)
  } catch (error) {
    throw new SetupError(
      `SIGNALBOX_BACKUP_SCHEDULE (--backup-schedule) must be "off" or a cron line. ${messageOf(error)}`,
    )
  }
}

/** The backups that the server makes by itself. All nodes go by the schedule that was given last, and one of them acts. */
export class Backups {
  readonly #runtime: Runtime
  readonly #assembly: Assembly
  readonly #settings: Settings
  readonly #table: Table<BackupState>
  readonly #stopping = new AbortController()
  #running: Promise<unknown> | undefined

  constructor(assembly: Assembly, settings: Settings) {
    this.#runtime = assembly.runtime
    this.#assembly = assembly
    this.#settings = settings
    this.#table = new Table(assembly.runtime, 'backups')
  }

  get state(): Omit<BackupState, 'series'> {
    return this.#table.get(ID) ?? {}
  }

  async start(): Promise<void> {
    await this.#table.start()
    this.#runtime.due.handlers.set(KIND, (entry) => this.#onDue(entry))
    await this.#adoptSchedule()
  }

  async stop(): Promise<void> {
    this.#stopping.abort()
    await this.#running
  }

  /** Makes one now, on this node. */
  async make(): Promise<MadeBackup> {
    if (this.#running) throw new Refusal('conflict', 'Another backup is under way; try again when it has ended')
    return this.#run()
  }

  /** For a clock that has been set back, which would leave the next backup far off. */
  async followClock(): Promise<void> {
    const { plan } = this.state
    if (plan && firstCronRun(plan.cron, plan.zone, this.#now).instant < plan.nextAt)
      await this.#update((state) => replanned(state, this.#now, state.plan?.nextAt))
  }

  async #adoptSchedule(): Promise<void> {
    const { store, log } = this.#runtime
    const { zone } = this.#assembly
    const now = this.#now
    const cron = readBackupSchedule(this.#settings, now)
    if (!cron && !this.state.plan) return
    try {
      await this.#update((state, change) => {
        if (!cron) {
          this.#assembly.router.serverAlerts.clear(change, FAILED, 'Backups are off')
          return { ...state, plan: undefined, failure: undefined }
        }
        const { plan, failure } = state
        const stands = plan && (plan.nextAt <= now || (plan.cron === cron && plan.zone === zone))
        // A start may have mended what made the last one fail.
        const latest = failure ? now : stands ? plan.nextAt : undefined
        return replanned({ ...state, plan: { cron, zone, nextAt: now } }, now, latest)
      })
    } catch (error) {
      // A server starts on a full disk too.
      if (!isRefusal(error, 'store_unavailable')) throw error
      const stop = store.recovered.listen(() => {
        stop()
        this.#adoptSchedule().catch((err) => log.error({ err }, 'Could not store SIGNALBOX_BACKUP_SCHEDULE'))
      })
    }
  }

  /** The loop waits for its handlers, so this only claims the backup. Its claim is the time of the next try. */
  async #onDue(entry: Due): Promise<void> {
    if (this.#running || this.#stopping.signal.aborted) return
    let isClaimed = false
    await this.#update((state, change) => {
      this.#runtime.due.remove(change, entry)
      isClaimed = state.plan?.nextAt === entry.at
      return isClaimed ? replanned(state, this.#now, this.#now + RETRY_MS) : state
    })
    if (isClaimed && !this.#running) this.#run().catch(() => {})
  }

  #run(): Promise<MadeBackup> {
    const running = this.#saveAndRecord().finally(() => {
      this.#running = undefined
    })
    this.#running = running.catch(() => {})
    return running
  }

  async #saveAndRecord(): Promise<MadeBackup> {
    const last = await this.#save().catch((error) => this.#fail(error))
    await this.#update((state, change) => {
      this.#assembly.router.serverAlerts.clear(change, FAILED, 'A backup has been made')
      return replanned({ ...state, last, failure: undefined }, this.#now)
    })
    this.#runtime.log.info({ bytes: last.bytes, entries: last.entries }, `Made the backup ${last.file}`)
    return last
  }

  async #fail(error: unknown): Promise<never> {
    const now = this.#now
    if (this.#stopping.signal.aborted) {
      await this.#update((state) => replanned(state, now, now))
      throw new Refusal('store_unavailable', 'The server is shutting down')
    }
    const failure = { time: isoTime(now), message: `The backup failed. ${explain(error)}` }
    this.#runtime.log.error({}, failure.message)
    // Each try writes until the room is used up, which wears a card out.
    const retryAt = error instanceof NoRoom ? undefined : now + RETRY_MS
    await this.#update((state, change) => {
      this.#assembly.router.serverAlerts.raise(change, { ...FAILED, message: failure.message })
      return replanned({ ...state, failure }, now, retryAt)
    })
    throw new Refusal('backup_failed', failure.message)
  }

  async #save(): Promise<MadeBackup> {
    const { store, clock, log } = this.#runtime
    const { series } = this.#table.get(ID) ?? (await this.#update((state) => state))
    const folder = new BackupFolder(backupDirOf(this.#settings), series)
    const header = headerOfNow(clock, this.#assembly.workspace)
    const saved = await folder.save(header, store.snapshot(), this.#stopping.signal)
    await folder
      .prune(this.#settings.backupKeep, saved.file)
      .catch((error) => log.warn({}, `An old backup could not be deleted: ${messageOf(error)}`))
    return { ...saved, createdAt: header.createdAt, host: hostname() }
  }

  get #now(): number {
    return this.#runtime.clock.now()
  }

  /** Keeps the due index in step with the plan. */
  #update(revise: (state: BackupState, change: Change) => BackupState): Promise<BackupState> {
    const { due, store } = this.#runtime
    return retryOnConflict(async () => {
      const [row, change] = [this.#table.get(ID), new Change()]
      const state = revise(row ?? { series: randomBytes(4).toString('hex') }, change)
      this.#table.stage(change, ID, state)
      if (row?.plan) due.remove(change, { at: row.plan.nextAt, kind: KIND, id: ID })
      if (state.plan) due.add(change, { at: state.plan.nextAt, kind: KIND, id: ID })
      await store.commit(change)
      return state
    })
  }
}

/** The next backup is at the schedule's next time, or at `latest` if that is sooner. */
function replanned(state: BackupState, now: number, latest = Number.POSITIVE_INFINITY): BackupState {
  const { plan } = state
  if (!plan) return state
  return { ...state, plan: { ...plan, nextAt: Math.min(firstCronRun(plan.cron, plan.zone, now).instant, latest) } }
}

function explain(error: unknown): string {
  const code = systemCodeOf(error) ?? systemCodeOf((error as Error).cause)
  if (code === 'EROFS') return `${messageOf(error)}. Under systemd, name the folder in the unit's ReadWritePaths`
  return code ? `${messageOf(error)}. Mend that, or set SIGNALBOX_BACKUP_DIR to another folder` : messageOf(error)
}
