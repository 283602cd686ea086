import { closeSync, fsyncSync, mkdirSync, openSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { systemCodeOf } from '../common/errors.js'

/** One device's files in `--state-dir`. A write is on disk when it returns, since a Pi is often just unplugged. */
export class StateFolder {
  readonly #folder: string
  readonly #id: string

  constructor(folder: string, id: string) {
    this.#folder = folder
    this.#id = id
  }

  pathOf(name: string): string {
    return join(this.#folder, `${encodeURIComponent(this.#id)}.${name}`)
  }

  /** A file that is not there is empty. */
  read(name: string): string {
    try {
      return readFileSync(this.pathOf(name), 'utf8')
    } catch (error) {
      if (systemCodeOf(error) === 'ENOENT') return ''
      throw error
    }
  }

  append(name: string, text: string): void {
    flushed(this.pathOf(name), 'a', text)
  }

  /** Leaves either the old text or the new, never a part. */
  replace(name: string, text: string): void {
    const path = this.pathOf(name)
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 })
    flushed(`${path}.new`, 'w', text)
    renameSync(`${path}.new`, path)
    // Windows cannot flush a folder.
    if (process.platform !== 'win32') flushed(this.#folder, 'r')
  }
}

function flushed(path: string, flags: string, text?: string): void {
  const fd = openSync(path, flags, 0o600)
  try {
    if (text) writeFileSync(fd, text)
    fsyncSync(fd)
  } finally {
    closeSync(fd)
  }
}
