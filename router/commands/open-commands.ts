import type { Versioned } from '../../persistence/store.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'

/** What this node has in memory of one device's open commands, by id. */
export class OpenCommands extends Map<string, Versioned<Command>> {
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
