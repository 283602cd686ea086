import { SmallMap } from '../../common/small-map.js'
import type { Versioned } from '../../persistence/store.js'
import { Cache, type Page } from '../../runtime/cache.js'
import type { Runtime } from '../../runtime/runtime.js'
import { type Command, isOpen } from './command.js'
import type { CommandRecords } from './command-records.js'

interface Parts {
  runtime: Runtime
  records: CommandRecords
}

type ById = Map<string, Versioned<Command>>

/** One device's open commands. They are in memory while this node holds the device, and else read when needed. */
export class OpenCommands extends Cache<Command> {
  /** The new ones whose commit is under way. */
  readonly uncommitted = new SmallMap<string, Command>()
  /** Whether memory has them all. */
  isLoaded: boolean
  readonly #records: CommandRecords
  readonly #deviceId: string
  #timesReset = 0
  #timesAdded = 0

  constructor({ runtime, records }: Parts, deviceId: string) {
    super(runtime, new SmallMap())
    this.#records = records
    this.#deviceId = deviceId
    this.isLoaded = this.isHeld
  }

  get isHeld(): boolean {
    return this.runtime.nodes.holds(this.#deviceId)
  }

  some(test: (command: Command) => boolean): boolean {
    for (const { value } of this.records.values()) if (test(value)) return true
    return false
  }

  /** Takes a command as a commit has left it. */
  remember(command: Command, version: number): void {
    if (this.uncommitted.delete(command.commandId)) this.#timesAdded++
    if (this.isHeld) this.apply(command.commandId, isOpen(command) ? { value: command, version } : undefined)
  }

  /** This node has come to hold the device, or holds it no more. */
  reset(): void {
    this.#timesReset++
    this.isLoaded = false
    this.records.clear()
  }

  override async load(): Promise<void> {
    const timesReset = this.#timesReset
    await super.load()
    if (!this.isHeld) this.reset()
    else if (timesReset === this.#timesReset) this.isLoaded = true
  }

  /** All of them, by id. It is a copy, since the device may leave this node, and memory be cleared, before it is used. */
  current(): ById | Promise<ById> {
    if (this.isLoaded) return new Map(this.records)
    return this.isHeld ? this.load().then(() => this.current()) : this.#readPage().then((page) => new Map(page))
  }

  /** With those that are being stored. If they are not in memory, `base` is from `readBase`. */
  count(base?: number): number {
    return (base === undefined ? this.records.size : base + this.#timesAdded) + this.uncommitted.size
  }

  /** The store's count, less all that this node had added, so that those which it adds meanwhile are not missed. */
  async readBase(): Promise<number> {
    const added = this.#timesAdded
    const base = (await this.#records.countOpen(this.#deviceId)) - added
    if (this.count(base) < this.runtime.limits.maxOpenCommands) return base
    // Those that were being stored during the reading may count twice.
    if (this.uncommitted.size > 0) await this.runtime.store.settled()
    return added === this.#timesAdded ? base : this.readBase()
  }

  protected async *read(): AsyncGenerator<Page<Command>> {
    const page = await this.#readPage()
    if (page.length > 0) yield page
  }

  async #readPage(): Promise<Page<Command>> {
    return (await this.#records.readOpen(this.#deviceId)).map((record) => [record.value.commandId, record])
  }
}
