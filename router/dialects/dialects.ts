import { isDeepStrictEqual } from 'node:util'
import type { DialectRules } from '../../access/devices.js'
import type { Device, TopicLists } from '../../access/principals.js'
import { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import { covers, matches, overlap } from '../../common/topics.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { describe, rightsOf } from '../described/descriptions.js'
import type { Described, Firmware } from '../described/firmware.js'
import { type Dialect, deviceIdIn } from './dialect.js'
import { type DialectRecord, missingDialect, recordOf } from './missing.js'

/** Whose a topic is, among the devices that are described. */
interface DescribedTopics {
  isCommandTopic(topic: string): boolean
  reporterOf(topic: string): Described | undefined
}

/** The dialects that platforms and plugins have added, and stand-ins for those of plugins that are not loaded. */
export class Dialects implements DialectRules {
  readonly changed = new Signal<[string]>()
  /** Set by them, which are made later. A restore has none. */
  described: DescribedTopics | undefined
  readonly #firmware = new Map<string, { firmware: Firmware; dialect: Dialect }>()
  readonly #descriptions = new WeakMap<Device, Described>()
  readonly #loaded = new Map<string, Dialect>()
  readonly #added = new Signal<[Dialect]>()
  readonly #records: Table<DialectRecord>
  /** The loaded ones come first. */
  #known: Dialect[] = []
  #ownTopics: string[] = []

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
    return [...this.#loaded.keys(), ...this.firmwareNames]
  }

  /** Those whose devices are described. */
  get firmwareNames(): string[] {
    return [...this.#firmware.keys()]
  }

  /** The first to be added is the default. */
  add(dialect: Dialect): void {
    const { name, commandFilter } = dialect
    this.#checkFree(name)
    const rival = [...this.#loaded.values()].find((other) => overlap(other.commandFilter, commandFilter))
    if (rival) throw new Error(`The dialects ${quote(name)} and ${quote(rival.name)} would share command topics`)
    this.#loaded.set(name, dialect)
    this.#index()
    this.#added.emit(dialect)
    this.changed.emit(name)
  }

  addFirmware(firmware: Firmware): void {
    const { name } = firmware
    this.#checkFree(name)
    this.#firmware.set(name, { firmware, dialect: { ...missingDialect(name), isMissing: false } })
    this.changed.emit(name)
  }

  firmware(name: string): Firmware | undefined {
    return this.#firmware.get(name)?.firmware
  }

  descriptionOf(device: Device): Described | undefined {
    const firmware = this.firmware(device.dialect)
    if (!firmware || !device.described) return undefined
    const described = this.#descriptions.get(device) ?? describe(device, device.described, firmware)
    this.#descriptions.set(device, described)
    return described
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

  /** That of a described device has no topics and no messages: its description has those. */
  of({ dialect }: Pick<Device, 'dialect'>): Dialect {
    const loaded = this.#loaded.get(dialect) ?? this.#firmware.get(dialect)?.dialect
    return loaded ?? missingDialect(dialect, this.#records.get(dialect))
  }

  topicsOf(device: Device): TopicLists {
    const described = this.descriptionOf(device)
    return described ? rightsOf(described) : this.of(device).topics(device.name)
  }

  whyUnsignable(dialect: string): string | undefined {
    const { fetching, transport, encodeText } = this.of({ dialect })
    if (encodeText || this.firmware(dialect)) return `In the dialect ${dialect}, commands have no place for a signature`
    return fetching
      ? `In the dialect ${dialect}, devices fetch their commands, which cannot be signed`
      : transport?.whyUnsignable
  }

  isCommandTopic(topic: string): boolean {
    return this.isDialectsCommandTopic(topic) || this.described?.isCommandTopic(topic) === true
  }

  /** Whether or not there is such a device. */
  isDialectsCommandTopic(topic: string): boolean {
    return this.#known.some(({ commandFilter }) => matches(commandFilter, topic))
  }

  /** The device id in a topic on which a dialect's commands travel as plain messages. */
  addresseeOf(topic: string): { deviceId: string; dialect: Dialect } | undefined {
    const dialect = this.#known.find(({ commandFilter, transport }) => !transport && matches(commandFilter, topic))
    if (!dialect || dialect.answerFilters.some((filter) => matches(filter, topic))) return undefined
    return { deviceId: deviceIdIn(topic, dialect.commandFilter), dialect }
  }

  /** The device id in a topic that belongs to one device: a shadow's, an ended command's, a dialect's or a description's. */
  deviceIdIn(topic: string): string | undefined {
    const filter = this.#ownTopics.find((own) => covers([own], topic))
    return filter ? deviceIdIn(topic, filter) : this.described?.reporterOf(topic)?.device.name
  }

  #checkFree(name: string): void {
    if (this.#loaded.has(name) || this.#firmware.has(name)) throw new Error(`There is a dialect ${quote(name)} already`)
  }

  #index(): void {
    const missing = this.#records.all().filter(({ name }) => !this.#loaded.has(name))
    this.#known = [...this.#loaded.values(), ...missing.map((record) => missingDialect(record.name, record))]
    const filters = this.#known.flatMap(({ topics }) => [...topics('+').publish, ...topics('+').subscribe])
    this.#ownTopics = ['$aws/things/+/shadow/#', '$signalbox/commands/+/#', ...filters].filter((filter) =>
      filter.includes('+'),
    )
  }
}
