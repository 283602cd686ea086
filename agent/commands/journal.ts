import { messageOf, SetupError } from '../../common/errors.js'
import { isObject, type JsonObject } from '../../common/json.js'
import type { StateFolder } from '../state-folder.js'

const FILE = 'commands.jsonl'

export interface Entry {
  id: string
  /** By the server's clock, and only from a good signature. */
  issuedAt?: number
  /** Absent if the agent died while it ran the command. */
  answer?: JsonObject
}

/** The latest commands and their answers, in a file that is appended to and now and then written afresh. */
export class Journal {
  readonly #folder: StateFolder
  readonly #capacity: number
  readonly #entries = new Map<string, Entry>()
  #horizon = 0
  #appended = 0
  #mayBeTorn = false

  constructor(folder: StateFolder, capacity = 1000) {
    this.#folder = folder
    this.#capacity = capacity
  }

  /** The newest `issuedAt` that has been forgotten. An unknown command that is no newer may have run already. */
  get horizon(): number {
    return this.#horizon
  }

  open(): void {
    const path = this.#folder.pathOf(FILE)
    try {
      // What follows the last newline was cut short by a power loss, before it could be acted on.
      for (const line of this.#folder.read(FILE).split('\n').slice(0, -1)) this.#load(JSON.parse(line))
      this.#rewrite()
    } catch (error) {
      if (!(error instanceof SyntaxError)) {
        throw new SetupError(`Cannot keep ${path}: ${messageOf(error)}. Give a --state-dir that this user may write`)
      }
      throw new SetupError(`${path} is damaged. Delete it to start afresh; earlier commands could then run again`)
    }
  }

  find(id: string): Entry | undefined {
    return this.#entries.get(id)
  }

  /** Throws, and remembers nothing, if the entry did not reach the disk. */
  record(entry: Entry): void {
    if (this.#mayBeTorn || this.#appended >= 2 * this.#capacity) this.#rewrite()
    this.#mayBeTorn = true
    this.#folder.append(FILE, `${JSON.stringify(entry)}\n`)
    this.#mayBeTorn = false
    this.#appended++
    this.#remember(entry)
  }

  #load(line: unknown): void {
    if (isObject(line) && typeof line.horizon === 'number') this.#horizon = line.horizon
    else if (isObject(line) && typeof line.id === 'string') this.#remember(line as unknown as Entry)
    else throw new SyntaxError('Not an entry')
  }

  #remember(entry: Entry): void {
    if (!this.#entries.has(entry.id) && this.#entries.size >= this.#capacity) this.#forgetOne(entry)
    this.#entries.set(entry.id, entry)
  }

  /** Signed commands go by date and not by arrival, or one from a server clock gone wild would bar all later ones. */
  #forgetOne(newcomer: Entry): void {
    let [oldest] = this.#entries.values() as unknown as [Entry]
    if (newcomer.issuedAt !== undefined) {
      for (const entry of this.#entries.values()) if ((entry.issuedAt ?? 0) < (oldest.issuedAt ?? 0)) oldest = entry
    }
    this.#entries.delete(oldest.id)
    this.#horizon = Math.max(this.#horizon, oldest.issuedAt ?? 0)
  }

  #rewrite(): void {
    const lines = [{ horizon: this.#horizon }, ...this.#entries.values()].map((line) => `${JSON.stringify(line)}\n`)
    this.#folder.replace(FILE, lines.join(''))
    this.#appended = 0
    this.#mayBeTorn = false
  }
}
