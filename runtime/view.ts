import type { Change } from '../persistence/change.js'
import { under } from '../persistence/keys.js'
import { jsonOf } from '../persistence/store.js'
import { Cache, type Page } from './cache.js'
import { FeedChannel } from './feed-channel.js'
import type { Audience, Origin } from './nodes.js'
import type { Runtime } from './runtime.js'

/** With no row, the record is removed. */
interface Update<Row> {
  id: string
  row?: Row | undefined
}

/** A cache of all records under a prefix, by the last level of their keys. */
export abstract class View<Row> extends Cache<Row> {
  protected readonly prefix: string
  protected readonly updates: FeedChannel<Update<Row>>

  constructor(runtime: Runtime, name: string) {
    super(runtime)
    this.prefix = `${name}/`
    this.updates = new FeedChannel(runtime, this.prefix)
  }

  start(): Promise<void> {
    this.updates.listen((update, origin) => this.onUpdate(update, origin))
    this.runtime.store.recovery.onReload(() => this.load())
    return this.load()
  }

  protected onUpdate({ id, row }: Update<Row>, { position }: Origin): void {
    this.apply(id, row === undefined ? undefined : { value: row, version: position })
  }

  /** Stores a row or its removal, and tells the other nodes. */
  protected write(change: Change, id: string, row: Row | undefined, expect?: number, to?: Audience): void {
    if (row === undefined) change.remove(this.prefix + id, expect)
    else change.putJson(this.prefix + id, row, expect)
    this.updates.post(change, { id, row }, to)
  }

  protected async *read(): AsyncGenerator<Page<Row>> {
    for await (const entries of this.runtime.store.scan(under(this.prefix))) {
      yield entries.map((entry) => [
        entry.key.slice(this.prefix.length),
        { value: jsonOf<Row>(entry), version: entry.version },
      ])
    }
  }
}
