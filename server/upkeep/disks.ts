import { setTimeout as sleep } from 'node:timers/promises'
import { SECOND } from '../../common/clock.js'
import { readableSize } from '../../common/text.js'
import { type Room, roomIn, spareBytes } from '../../persistence/disk-room.js'

export interface Disk extends Room {
  use: 'data' | 'backups'
  folder: string
  isLow: boolean
}

/** A disk that was low must gain this much more, so that one at the mark does not come and go. */
const RECOVERY = 1.25

/** The room in this node's folders. */
export class Disks {
  readonly #folders: [Disk['use'], string][]
  readonly #known = new Map<Disk['use'], Disk>()
  #measuring: Promise<void> | undefined

  constructor(folders: Record<Disk['use'], string>) {
    this.#folders = Object.entries(folders) as [Disk['use'], string][]
  }

  /** As last measured. */
  get known(): Disk[] {
    return [...this.#known.values()]
  }

  /** A network disk that hangs holds up neither the caller nor more than one of the threads that the store syncs with. */
  async measure(): Promise<Disk[]> {
    this.#measuring ??= this.#measureAll().finally(() => {
      this.#measuring = undefined
    })
    await Promise.race([this.#measuring, sleep(SECOND, undefined, { ref: false })])
    return this.known
  }

  async #measureAll(): Promise<void> {
    for (const [use, folder] of this.#folders) {
      const room = await roomIn(folder).catch(() => undefined)
      const factor = this.#known.get(use)?.isLow ? RECOVERY : 1
      if (room) this.#known.set(use, { use, folder, ...room, isLow: room.freeBytes < 2 * spareBytes(room) * factor })
      else this.#known.delete(use)
    }
  }
}

/** Without the folder for backups, if that is on the disk of the data. */
export function distinct(disks: Disk[]): Disk[] {
  return disks.filter((disk, index) => index === 0 || disk.totalBytes !== disks[0]?.totalBytes)
}

export function lackOfRoom({ use, folder, freeBytes, totalBytes }: Disk, host: string): string {
  const fix =
    use === 'data'
      ? 'Make room, move SIGNALBOX_BACKUP_DIR to another disk, or lower SIGNALBOX_TELEMETRY_DAYS'
      : 'Make room, or lower SIGNALBOX_BACKUP_KEEP'
  return `Only ${readableSize(freeBytes)} of ${readableSize(totalBytes)} is free in ${folder} on ${host}. ${fix}`
}
