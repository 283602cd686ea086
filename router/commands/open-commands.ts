import { PassingMap } from '../../common/passing-map.js'
import type { Versioned } from '../../persistence/store.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'

const FRESH_FOR_MS = 250
const MOST_REREADS = 3

/** What this node has in memory of one device's open commands, by id. */
export class OpenCommands extends PassingMap<string, Versioned<Command>> {
  /** The commands that a connection of this process is carrying. */
  readonly carried = new Set<string>()
  readonly #records: CommandRecords
  readonly #deviceId: string
  readonly #onOffer: () => void

  constructor(records: CommandRecords, deviceId: string, onOffer: () => void) {
    super()
    this.#records = records
    this.#deviceId = deviceId
    this.#onOffer = onOffer
  }

  commands(): Command[] {
    return Array.from(this.values(), ({ value }) => value)
  }

  some(test: (command: Command) => boolean): boolean {
    for (const { value } of this.values()) if (test(value)) return true
    return false
  }

  remember(record: Versioned<Command>): void {
    const { commandId, status, offer } = record.value
    if (isOpen(record.value)) this.set(commandId, record)
    else this.delete(commandId)
    if (status !== 'sent') this.carried.delete(commandId)
    if (offer) this.#onOffer()
  }

  async load(): Promise<void> {
    const ids = new Set([...(await this.#records.openIds(this.#deviceId)), ...this.keys()])
    await Promise.all([...ids].map((id) => this.reread(id)))
  }

  /** While the store's answer was held up, or this node was frozen, another node may have cancelled the command. */
  rereadIfOlder(commandId: string, askedAt: number, tries = MOST_REREADS): Promise<void> | undefined {
    const now = performance.now()
    if (isFresh(askedAt) || tries === 0) return undefined
    return this.reread(commandId).then(() => this.rereadIfOlder(commandId, now, tries - 1))
  }

  /** The store's word goes, even for a lower version: a Redis that has failed over may have lost the last writes. */
  async reread(commandId: string): Promise<void> {
    const before = this.get(commandId)
    const record = await this.#records.read(commandId)
    // It changed here meanwhile, so what was read may be the older.
    if (this.get(commandId) !== before) return this.reread(commandId)
    if (!record) this.delete(commandId)
    else if (record.version !== before?.version) this.remember(record)
  }
}

export function isFresh(askedAt: number): boolean {
  return performance.now() - askedAt < FRESH_FOR_MS
}
