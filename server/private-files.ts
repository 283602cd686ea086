import { renameSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { systemCodeOf } from '../common/errors.js'
import { Reserve } from '../persistence/embedded/reserve.js'
import { storePath } from '../persistence/embedded/store-folder.js'
import { type ServerFile, serverFile } from './server-file.js'

const ROOM_FOR_A_FILE = 64 * 1024

/** Replaces a file in one step with one that only its owner can read. */
export function writePrivateFile(file: string, text: string): void {
  const draft = `${file}.${process.pid}`
  try {
    writeFileSync(draft, text, { mode: 0o600, flush: true })
  } catch (error) {
    rmSync(draft, { force: true })
    // A server must start on a full disk, or nobody could delete anything.
    const isFull = ['ENOSPC', 'EDQUOT'].includes(systemCodeOf(error) ?? '')
    if (!isFull || !new Reserve(storePath(dirname(file))).release(ROOM_FOR_A_FILE)) throw error
    writePrivateFile(file, text)
    return
  }
  renameSync(draft, file)
}

export function writeServerFile(dataDir: string, content: ServerFile): void {
  writePrivateFile(serverFile(dataDir), JSON.stringify(content))
}

export function removeServerFile(dataDir: string): void {
  rmSync(serverFile(dataDir), { force: true })
}
