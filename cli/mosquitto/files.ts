import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, isAbsolute, join, resolve } from 'node:path'
import { messageOf, SetupError } from '../../common/errors.js'
import { decodeText } from '../../common/text.js'

export interface Place {
  file: string
  line: number
}

/** A line that is neither blank nor a comment. */
export interface Line extends Place {
  text: string
}

/** Why a line was not carried over, or not as it stands. It never repeats a password. */
export interface Remark extends Place {
  reason: string
}

/** Mosquitto takes other kinds of space as part of a name or topic. */
export function trim(text: string): string {
  return text.replace(/^[ \t]+|[ \t]+$/g, '')
}

export function firstWord(text: string): [word: string, rest: string] {
  const [, word = '', rest = ''] = /^([^ \t]*)[ \t]*(.*)$/s.exec(text) ?? []
  return [word, rest]
}

export function faultAt({ file, line }: Place, reason: string): SetupError {
  return new SetupError(`${file}:${line}: ${reason}. Nothing was imported`)
}

function decode(bytes: Buffer): string {
  try {
    return decodeText(bytes)
  } catch {
    // An old code page does no harm in a comment.
    return bytes.toString()
  }
}

/** Finds and reads one installation's files, and collects what there is to say about their lines. */
export class MosquittoFiles {
  readonly read = new Set<string>()
  readonly #remarks = new Map<string, Remark>()
  readonly #config: string

  constructor(config: string) {
    this.#config = config
  }

  /** By file, in the order of reading, and by line. */
  get remarks(): Remark[] {
    const order = [...this.read]
    return [...this.#remarks.values()].sort((a, b) => order.indexOf(a.file) - order.indexOf(b.file) || a.line - b.line)
  }

  remark({ file, line }: Place, reason: string): void {
    this.#remarks.set(`${file}:${line} ${reason}`, { file, line, reason })
  }

  text(file: string): string {
    try {
      const text = decode(readFileSync(file))
      this.read.add(file)
      return text
    } catch (error) {
      throw new SetupError(`Cannot read ${file}: ${messageOf(error)}`)
    }
  }

  lines(file: string): Line[] {
    const lines = this.text(file)
      .split(/\r*\n|\r/)
      // Files that were joined have byte-order marks further down too.
      .map((text, index) => ({ file, line: index + 1, text: trim(text.replace(/^\ufeff+/, '')) }))
      .filter(({ text }) => text !== '' && !text.startsWith('#'))
    const garbled = lines.find(({ text }) => text.includes('\ufffd') || text.includes('\0'))
    if (garbled) throw faultAt(garbled, 'this is not UTF-8 text. Save the file as UTF-8')
    return lines
  }

  /**
   * Where a path in the configuration leads here. One from a container or another machine is looked for beside the
   * configuration, by ever fewer of its last parts.
   */
  find(path: string): string | undefined {
    const folder = dirname(this.#config)
    const parts = path.split(/[\\/]/).filter(Boolean)
    const tails = parts.map((_, index) => parts.slice(index))
    const beside = [
      ...tails.map((tail) => join(folder, ...tail)),
      ...tails.slice(0, -1).map((tail) => join(folder, '..', ...tail)),
    ]
    const isFirst = isAbsolute(path) && !this.#belongsToAnother(path)
    return (isFirst ? [path, ...beside] : [...beside, path]).find((each) => existsSync(each))
  }

  findAbsolute(path: string): string {
    const found = this.find(path)
    return found ? resolve(found) : path
  }

  mustFind(path: string, at: Place): string {
    const found = this.find(path)
    if (!found) throw faultAt(at, `cannot find or reach ${path}. Copy it to the folder of ${this.#config}`)
    return found
  }

  /** In Mosquitto's order: letter by letter, and a capital before its small letter. */
  configsIn(folder: string): string[] {
    const rank = (name: string): string => [...name].map((char) => char.toUpperCase() + char).join('')
    return readdirSync(folder)
      .filter((name) => /.\.conf$/.test(name))
      .sort((a, b) => (rank(a) < rank(b) ? -1 : 1))
      .map((name) => join(folder, name))
  }

  /** The given files may be copies from another machine, while this one has a Mosquitto of its own. */
  #belongsToAnother(path: string): boolean {
    const configs = [dirname(path), dirname(dirname(path))].map((folder) => join(folder, 'mosquitto.conf'))
    const nearest = configs.find((config) => existsSync(config))
    return nearest !== undefined && dirname(realpathSync(nearest)) !== dirname(realpathSync(this.#config))
  }
}
