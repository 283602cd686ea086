import type { Api } from '../../api/api.js'
import { type Cancel, MINUTE } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import type { Assembly } from '../assemble.js'
import { backupDirOf, type Settings } from '../settings/schema.js'
import { Backups } from './backups.js'
import { Disks } from './disks.js'
import { upkeepRoutes } from './routes.js'

/** Not by the due index, which one node runs: each has a disk and a clock of its own. */
const CHECK_MS = 5 * MINUTE

/** What keeps a server well that nobody looks at. */
export class Upkeep {
  readonly backups: Backups
  readonly disks: Disks
  readonly #assembly: Assembly
  #cancelCheck: Cancel | undefined

  constructor(assembly: Assembly, api: Api, settings: Settings) {
    this.#assembly = assembly
    this.backups = new Backups(assembly, settings)
    this.disks = new Disks({ data: settings.dataDir, backups: backupDirOf(settings) })
    upkeepRoutes(api, this)
  }

  async start(): Promise<void> {
    await this.backups.start()
    this.#checkLater()
  }

  async stop(): Promise<void> {
    this.#cancelCheck?.()
    this.#cancelCheck = undefined
    await this.backups.stop()
  }

  #checkLater(): void {
    const { clock, log } = this.#assembly.runtime
    this.#cancelCheck = clock.after(CHECK_MS, () => {
      this.#checkLater()
      this.#check().catch((err) => isRefusal(err) || log.error({ err }, "A check of the server's health failed"))
    })
  }

  async #check(): Promise<void> {
    await this.backups.followClock()
  }
}
