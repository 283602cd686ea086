import { execFileSync } from 'node:child_process'
import { closeSync, ftruncateSync, openSync, readdirSync, readFileSync, realpathSync, rmSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { scratchFolder } from '../../support/folders.js'
import { programMissing } from '../../support/programs.js'

const HEADER_BYTES = 32
const SYNCED = 1
const SECTOR_BYTES = 512

export const powerCutsMissing = process.platform === 'linux' ? programMissing('gcc') : 'needs Linux'

const folderOf = ({ settings }) => join(realpathSync(settings.dataDir), 'store')

/** A disk under the embedded store that forgets, at a power cut, what was not synced. */
export class VolatileDisk {
  /** Whether the next server leaves out its syncs. */
  skipsSyncs = false
  /** How many cuts have found writes to take back. */
  cutsWithLoss = 0
  #folder = scratchFolder()
  #library = join(this.#folder, 'volatile-disk.so')
  #undoLogs = scratchFolder()

  constructor() {
    const source = fileURLToPath(new URL('volatile-disk.c', import.meta.url))
    execFileSync('gcc', ['-shared', '-fPIC', '-Wall', '-o', this.#library, source, '-ldl', '-lpthread'])
  }

  launchOptions(server) {
    return {
      env: { LD_PRELOAD: this.#library, VOLATILE_FOLDER: folderOf(server), VOLATILE_UNDO: this.#undoLogs },
      nodeArgs: this.skipsSyncs ? ['--import', new URL('no-sync/register.js', import.meta.url).href] : [],
    }
  }

  /**
   * Puts the files of a server that has been killed back to what had been synced. With `random`, half of the journal's
   * later sectors have reached the disk all the same, as when the system writes them back by itself.
   */
  cutPower(server, random) {
    const lost = readdirSync(this.#undoLogs).filter((name) => {
      const path = join(folderOf(server), name)
      const written = random && !this.skipsSyncs && name.startsWith('journal') && readFileSync(path)
      const hasLost = this.#takeBack(path, join(this.#undoLogs, name))
      if (written) keepSomeSectors(path, written, random)
      return hasLost
    })
    if (lost.length > 0) this.cutsWithLoss++
  }

  #takeBack(path, undoLog) {
    const records = recordsIn(readFileSync(undoLog))
    const synced = records.filter(({ kind }) => kind === SYNCED)
    const overwritten = records.filter(({ kind }) => kind !== SYNCED)
    const file = openSync(path, 'r+')
    const put = ({ offset, bytes }) => writeSync(file, bytes, 0, bytes.length, offset)
    overwritten.toReversed().forEach(put)
    if (records.length > 0) ftruncateSync(file, records[0].fileSize)
    synced.forEach(put)
    closeSync(file)
    rmSync(undoLog)
    return overwritten.length > synced.length
  }
}

function keepSomeSectors(path, written, random) {
  const file = openSync(path, 'r+')
  for (let at = 0; at < written.length; at += SECTOR_BYTES)
    if (random.below(2) === 0) writeSync(file, written, at, Math.min(SECTOR_BYTES, written.length - at), at)
  closeSync(file)
}

/** A record that the kill cut short is left out: its write had not begun, or had not returned. */
function recordsIn(log) {
  const records = []
  for (let at = 0; at + HEADER_BYTES <= log.length; ) {
    const [kind, offset, length, fileSize] = [0, 8, 16, 24].map((field) => Number(log.readBigInt64LE(at + field)))
    at += HEADER_BYTES + length
    if (at <= log.length) records.push({ kind, offset, fileSize, bytes: log.subarray(at - length, at) })
  }
  return records
}
