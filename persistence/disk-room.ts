import { statfs } from 'node:fs/promises'
import { dirname } from 'node:path'
import { systemCodeOf } from '../common/errors.js'

const SPARE_BYTES = 512 * 1024 * 1024
/** Of a small disk, no more than this part is kept spare. */
const SPARE_SHARE = 1 / 10

export interface Room {
  freeBytes: number
  totalBytes: number
}

/** On the disk that has the folder, or that will have it. */
export async function roomIn(folder: string): Promise<Room> {
  try {
    const { bavail, blocks, bsize } = await statfs(folder)
    return { freeBytes: bavail * bsize, totalBytes: blocks * bsize }
  } catch (error) {
    if (systemCodeOf(error) !== 'ENOENT' || dirname(folder) === folder) throw error
    return roomIn(dirname(folder))
  }
}

/** What a backup leaves free, for the store to grow into. */
export function spareBytes({ totalBytes }: Room): number {
  return Math.min(SPARE_BYTES, totalBytes * SPARE_SHARE)
}
