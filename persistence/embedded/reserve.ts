import { randomBytes } from 'node:crypto'
import { statSync, truncateSync } from 'node:fs'
import { appendFile, statfs } from 'node:fs/promises'
import { join } from 'node:path'

const RESERVE_BYTES = 16 * 1024 * 1024
/** On a small file system the reserve is no more than this part of it. */
const LARGEST_SHARE = 1 / 8
const PIECE_BYTES = 1024 * 1024

/** A file that holds on to disk space. LMDB copies each page that it changes, so even a deletion needs some. */
export class Reserve {
  readonly #folder: string
  readonly #file: string

  constructor(folder: string) {
    this.#folder = folder
    this.#file = join(folder, 'reserve')
  }

  /** Takes what is missing, or as much of it as the disk has. */
  async fill(): Promise<void> {
    try {
      const { blocks, bsize } = await statfs(this.#folder)
      const wanted = Math.min(RESERVE_BYTES, Math.floor(blocks * bsize * LARGEST_SHARE))
      let piece: Buffer | undefined
      for (let missing = wanted - this.#size(); missing > 0; missing -= PIECE_BYTES) {
        // Zeros would take no room on a file system that compresses.
        piece ??= randomBytes(PIECE_BYTES)
        await appendFile(this.#file, piece.subarray(0, missing))
      }
    } catch {
      // The store works without it, and the next try comes with the next outage or start.
    }
  }

  /** Gives up to that many bytes back to the disk, and tells whether there were any. */
  release(bytes: number): boolean {
    const size = this.#size()
    if (size > 0) truncateSync(this.#file, Math.max(0, size - bytes))
    return size > 0
  }

  async isDiskFull(): Promise<boolean> {
    const disk = await statfs(this.#folder).catch(() => undefined)
    return disk !== undefined && disk.bavail * disk.bsize < PIECE_BYTES
  }

  #size(): number {
    return statSync(this.#file, { throwIfNoEntry: false })?.size ?? 0
  }
}
