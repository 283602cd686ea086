import { mkdir, readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { MINUTE } from '../../common/clock.js'
import { SetupError } from '../../common/errors.js'
import { readableSize } from '../../common/text.js'
import type { Entry } from '../backend.js'
import { roomIn, spareBytes } from '../disk-room.js'
import { type BackupHeader, decodeBackup, encodeBackup } from './file-format.js'
import { timeInName, writeWholeFile } from './whole-file.js'

const OWN_FILE = /^signalbox-(\d{8}T\d{6}Z)-auto-([0-9a-f]{8})\.backup(\.[0-9a-f]{8}\.partial)?$/
/** A draft that nothing has written to for this long was left by a crash. */
const ABANDONED_MS = 30 * MINUTE
/** A sync of a whole backup at once would hold up the store's own on an SD card. */
const SYNC_BYTES = 4 * 1024 * 1024

export class NoRoom extends SetupError {}

export interface SavedBackup {
  file: string
  bytes: number
  entries: number
}

/** The backups that servers have made by themselves in a folder, newest first. */
export async function backupsIn(folder: string): Promise<{ file: string; series: string; isDraft: boolean }[]> {
  const names = await readdir(folder).catch(() => [])
  return names
    .sort()
    .reverse()
    .flatMap((name) => {
      const [, , series, draft] = OWN_FILE.exec(name) ?? []
      return series ? { file: join(folder, name), series, isDraft: draft !== undefined } : []
    })
}

/**
 * One store's backups in a folder. Their names hold its `series`, so that neither another server nor one that has started
 * anew with no data ever deletes them.
 */
export class BackupFolder {
  readonly #path: string
  readonly #series: string

  constructor(path: string, series: string) {
    this.#path = path
    this.#series = series
  }

  /** The file is read back before it gets its name. */
  async save(header: BackupHeader, pages: AsyncIterable<Entry[]>, signal: AbortSignal): Promise<SavedBackup> {
    await mkdir(this.#path, { recursive: true, mode: 0o700 })
    await this.#removeAbandonedDrafts()
    await this.#needRoom(0, 0)
    const name = `signalbox-${timeInName(Date.parse(header.createdAt))}-auto-${this.#series}.backup`
    const file = join(this.#path, name)
    return writeWholeFile(file, async (draft) => {
      let [bytes, synced, entries] = [0, 0, 0]
      for await (const block of encodeBackup(header, pages)) {
        signal.throwIfAborted()
        await this.#needRoom(bytes, block.length)
        await draft.appendFile(block)
        bytes += block.length
        if (bytes - synced < SYNC_BYTES) continue
        await draft.datasync()
        synced = bytes
      }
      await draft.datasync()
      const written = await decodeBackup(draft.createReadStream({ start: 0, autoClose: false }))
      for await (const page of written.pages) {
        signal.throwIfAborted()
        entries += page.length
      }
      return { file, bytes, entries }
    })
  }

  /** `newest` stays whatever the others' names say, since the clock may have been wrong. */
  async prune(keep: number, newest: string): Promise<void> {
    const others = (await this.#own()).filter(({ file, isDraft }) => !isDraft && file !== newest)
    for (const { file } of others.slice(keep - 1)) await rm(file, { force: true })
  }

  async #own(): ReturnType<typeof backupsIn> {
    return (await backupsIn(this.#path)).filter(({ series }) => series === this.#series)
  }

  async #removeAbandonedDrafts(): Promise<void> {
    for (const { file, isDraft } of await this.#own()) {
      const found = isDraft ? await stat(file).catch(() => undefined) : undefined
      if (found && Date.now() - found.mtimeMs > ABANDONED_MS) await rm(file, { force: true })
    }
  }

  async #needRoom(written: number, more: number): Promise<void> {
    const room = await roomIn(this.#path)
    if (room.freeBytes - more >= spareBytes(room)) return
    const [free, spare] = [room.freeBytes + written, spareBytes(room)].map(readableSize)
    throw new NoRoom(
      `It would fill the disk of ${this.#path}, which has ${free} free and must keep ${spare}. Make room, or set SIGNALBOX_BACKUP_DIR to another disk`,
    )
  }
}
