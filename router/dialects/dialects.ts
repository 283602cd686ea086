import { isDeepStrictEqual } from 'node:util'
import type { DialectRules } from '../../access/devices.js'
import type { Device, TopicLists } from '../../access/principals.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import { FilterSet, matches, overlap } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { type Dialect, deviceIdIn } from './dialect.js'
import { type DialectRecord, missingDialect, recordOf } from './missing.js'

/** The dialects that platforms and plugins have added, and stand-ins for those of plugins that are not loaded. */
export class Dialects implements DialectRules {
  readonly changed = new Signal<[string]>()
  readonly #loaded = new Map<string, Dialect>()
  readonly #added = new Signal<[Dialect]>()
  readonly #records: Table<DialectRecord>
  /** The loaded ones come first. */
  #known: Dialect[] = []
  #ownTopics: { filter: string; set: FilterSet }[] = []

  constructor(runtime: Runtime) {
    this.#records = new Table(runtime, 'dialect')
  }

  async start(): Promise<void> {
    await this.#records.start()
    this.#index()
    this.#records.changed.listen((record) => {
      if (!record || this.#loaded.has(record.name)) return
      this.#index()
      this.changed.emit(record.name)
    })
  }

  get names(): string[] {
    return [...this.#loaded.keys()]
  }

  /** The first to be added is the default. */
  add(dialect: Dialect): void {
    const { name, commandFilter } = dialect
    if (this.#loaded.has(name)) throw new Error(`There is a dialect ${quote(name)} already`)
    const rival = [...this.#loaded.values()].find((other) => overlap(other.commandFilter, commandFilter))
    if (rival) throw new Error(`The dialects ${quote(name)} and ${quote(rival.name)} would share command topics`)
    this.#loaded.set(name, dialect)
    this.#index()
    this.#added.emit(dialect)
    this.changed.emit(name)
  }

  /** Stores a dialect's topics, for the times when it is not loaded. That is so at each start, until its plugin runs. */
  async remember(dialect: Dialect): Promise<void> {
    const record = recordOf(dialect)
    if (!isDeepStrictEqual(this.#records.get(record.name), record))
      await this.#records.update(record.name, () => record)
  }

  /** Calls back with each dialect that is loaded, now or later. */
  each(use: (dialect: Dialect) => void): void {
    for (const dialect of this.#loaded.values()) use(dialect)
    this.#added.listen(use)
  }

  of({ dialect }: Pick<Device, 'dialect'>): Dialect {
    return this.#loaded.get(dialect) ?? missingDialect(dialect, this.#records.get(dialect))
  }

  topicsOf(device: Device): TopicLists {
    return this.of(device).topics(device.name)
  }

  whyUnsignable(dialect: string): string | undefined {
    const { fetching, transport } = this.of({ dialect })
    return fetching
      ? `In the dialect ${dialect}, devices fetch their commands, which cannot be signed`
      : transport?.whyUnsignable
  }

  isCommandTopic(topic: string): boolean {
    return this.#known.some(({ commandFilter }) => matches(commandFilter, topic))
  }

  /** The device id in a topic on which a dialect's commands travel as plain messages. */
  addresseeOf(topic: string): { deviceId: string; dialect: Dialect } | undefined {
    const dialect = this.#known.find(({ commandFilter, transport }) => !transport && matches(commandFilter, topic))
    if (!dialect || dialect.answerFilters.some((filter) => matches(filter, topic))) return undefined
    return { deviceId: deviceIdIn(topic, dialect.commandFilter), dialect }
  }

  /** The device id in a topic that belongs to one device: a shadow's, an ended command's, or one of a dialect's. */
  deviceIdIn(topic: string): string | undefined {
    const filter = this.#ownTopics.find(({ set }) => set.covers(topic))?.filter
    return filter && deviceIdIn(topic, filter)
  }

  #index(): void {
    const missing = this.#records.all().filter(({ name }) => !this.#loaded.has(name))
    this.#known = [...this.#loaded.values(), ...missing.map((record) => missingDialect(record.name, record))]
    const filters = this.#known.flatMap(({ topics }) => [...topics('+').publish, ...topics('+').subscribe])
    this.#ownTopics = ['$aws/things/+/shadow/#', '$signalbox/commands/+/#', ...filters]
      .filter((filter) => filter.includes('+'))
      .map((filter) => ({ filter, set: new FilterSet([filter]) }))
  }
}
