import { open, type RootDatabase } from 'lmdb'
import { messageOf } from '../../common/errors.js'

/** Each page that was touched counts as the process's memory until the file is closed, so it is closed this often. */
export const UNMAP_AFTER_BYTES = 16 * 1024 * 1024

export type Database = RootDatabase<Buffer | string, string>

export function openDatabase(path: string, { noSync = false } = {}): Database {
  // Without overlapping syncs a commit is visible only once it is on disk.
  return open({
    path,
    encoding: 'binary',
    noSubdir: false,
    useVersions: true,
    overlappingSync: false,
    eventTurnBatching: false,
    noSync,
  })
}

/** Commits the writes that `fill` makes, which fail only as a whole, and throws the plain cause if they do. */
export async function writeBatch(db: Database, fill: () => void): Promise<void> {
  try {
    await db.batch(fill)
  } catch (error) {
    // lmdb gives the cause as a second, rejected promise.
    const cause = await (error as { commitError?: Promise<never> }).commitError?.catch((inner: unknown) => inner)
    // Page numbers and buffer sizes tell an operator nothing.
    throw new Error(messageOf(cause ?? error).replace(/: Attempting to write .*/, ''))
  }
}
