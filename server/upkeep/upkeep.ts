import { hostname } from 'node:os'
import type { ServerCertificate } from '../../access/certificates/server-certificate.js'
import type { Api } from '../../api/api.js'
import { type Cancel, DAY, MINUTE } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { Change } from '../../persistence/change.js'
import { type Cause, causeOf } from '../../router/alerts/server-alerts.js'
import type { Assembly } from '../assemble.js'
import { backupDirOf, type Settings } from '../settings/schema.js'
import { Backups } from './backups.js'
import { Disks, distinct, lackOfRoom } from './disks.js'
import { Doctor } from './doctor.js'
import { upkeepRoutes } from './routes.js'

/** Not by the due index, which one node runs: each has a disk, a certificate and a clock of its own. */
const CHECK_MS = 5 * MINUTE

interface Parts {
  assembly: Assembly
  api: Api
  settings: Settings
  certificate: ServerCertificate
  tlsNames: readonly string[]
}

/** What keeps a server well that nobody looks at. */
export class Upkeep {
  readonly backups: Backups
  readonly disks: Disks
  readonly #parts: Parts
  /** When this node last raised each cause. */
  readonly #raisedAt = new Map<string, number>()
  #cancelCheck: Cancel | undefined

  constructor(parts: Parts) {
    const { assembly, api, settings, certificate } = parts
    this.#parts = parts
    this.backups = new Backups(assembly, settings)
    this.disks = new Disks({ data: settings.dataDir, backups: backupDirOf(settings) })
    const { backups, disks } = this
    upkeepRoutes(api, { backups, disks, certificate, doctor: new Doctor({ ...parts, backups, disks }) })
  }

  async start(): Promise<void> {
    await this.backups.start()
    await this.disks.measure()
    this.#checkLater()
  }

  async stop(): Promise<void> {
    this.#cancelCheck?.()
    this.#cancelCheck = undefined
    await this.backups.stop()
  }

  #checkLater(): void {
    const { clock, log } = this.#parts.assembly.runtime
    this.#cancelCheck = clock.after(CHECK_MS, () => {
      this.#checkLater()
      this.#check().catch((err) => isRefusal(err) || log.error({ err }, "A check of the server's health failed"))
    })
  }

  async #check(): Promise<void> {
    const { assembly, certificate } = this.#parts
    const { store, nodes } = assembly.runtime
    const disks = await this.disks.measure()
    if (!this.#cancelCheck || nodes.refusal) return
    const [change, host] = [new Change(), hostname()]
    for (const disk of disks) {
      const trouble = disk.isLow && distinct(disks).includes(disk) ? lackOfRoom(disk, host) : undefined
      this.#stage(change, { code: 'disk_low', subject: `${host}/${disk.use}` }, trouble, 'The disk has room again')
    }
    const expiring = { code: 'certificate_expiring', subject: host } as const
    this.#stage(change, expiring, certificate.expiryWarning, 'The server has a new certificate')
    if (change.writes.length > 0) await store.commit(change)
    await this.backups.followClock()
  }

  /** A trouble that lasts is raised again each day, which reminds the channels. */
  #stage(change: Change, cause: Cause, trouble: string | undefined, resolution: string): void {
    const { runtime, router } = this.#parts.assembly
    const { serverAlerts } = router
    const now = runtime.clock.now()
    if (!trouble) serverAlerts.clear(change, cause, resolution)
    else if (!serverAlerts.isRaised(cause) || now - (this.#raisedAt.get(causeOf(cause)) ?? 0) >= DAY)
      serverAlerts
        .raise(change, { ...cause, message: trouble })
        .afterCommit(() => this.#raisedAt.set(causeOf(cause), now))
  }
}
