import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs'
import { chown, open, rename, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { SetupError } from '../../common/errors.js'
import { prepareFolder, syncFolder, unwritableFolder } from '../data-folder.js'
import { lockFolder } from './folder-lock.js'

export const DATA_FILE = 'data.mdb'
export const SCRATCH_PREFIX = 'signalbox-restore-'

export function storePath(dataFolder: string): string {
  return join(dataFolder, 'store')
}

export function journalPath(storeFolder: string, generation: number): string {
  return join(storeFolder, `journal-${generation % 2}`)
}

export class DamagedStore extends SetupError {
  readonly file: string
  readonly fault: string
  readonly isBeyondRepair: boolean

  constructor(file: string, fault: string, isBeyondRepair: boolean) {
    super(`The store ${file} is damaged: ${fault}. Nothing has been changed`)
    this.file = file
    this.fault = fault
    this.isBeyondRepair = isBeyondRepair
  }
}

export function damaged(file: string, fault: string, { isBeyondRepair = false } = {}): DamagedStore {
  return new DamagedStore(file, fault, isBeyondRepair)
}

/** Makes the store's folder and takes it for this process. Returns the function that gives it back. */
export async function takeStoreFolder(dataFolder: string): Promise<() => Promise<void>> {
  prepareFolder(dataFolder)
  const unlock = await lockFolder(dataFolder).catch((error) => {
    throw error instanceof SetupError ? error : unwritableFolder(dataFolder, error)
  })
  try {
    // It holds the CA's key.
    mkdirSync(storePath(dataFolder), { recursive: true, mode: 0o700 })
    await removeAbandonedScratch(storePath(dataFolder))
    return unlock
  } catch (error) {
    await unlock()
    throw unwritableFolder(dataFolder, error)
  }
}

/** Removes the scratch stores of restores that were killed. One in use is locked. */
export async function removeAbandonedScratch(parent: string): Promise<void> {
  if (!existsSync(parent)) return
  for (const name of readdirSync(parent).filter((each) => each.startsWith(SCRATCH_PREFIX))) {
    const unlock = await lockFolder(join(parent, name)).catch(() => undefined)
    if (!unlock) continue
    await unlock()
    rmSync(join(parent, name), { recursive: true, force: true })
  }
}

/** Puts one closed database in the place of another, in one step that a kill or a power cut cannot split. */
export async function moveDatabase(from: string, to: string): Promise<void> {
  const [source, target] = [join(from, DATA_FILE), join(to, DATA_FILE)]
  // After a restore by root, the server's user must still be able to open it.
  const { uid, gid } = await stat(target).catch(() => stat(to))
  await chown(source, uid, gid).catch(() => {})
  const handle = await open(source, 'r+')
  await handle.sync().finally(() => handle.close())
  await rename(source, target)
  await syncFolder(to)
}
