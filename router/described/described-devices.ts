import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Interceptor } from '../../broker/port.js'
import { Signal } from '../../common/signal.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dialects } from '../dialects/dialects.js'
import { commandFilters, reportFilters } from './descriptions.js'
import type { Described } from './firmware.js'
import { TopicIndex } from './topic-index.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  dialects: Dialects
}

/** The devices that are described, by their ids and topics. Every node holds them all, since any may have their carrier. */
export class DescribedDevices {
  /** Fires with the new description and the old. */
  readonly changed = new Signal<[Described | undefined, Described | undefined]>()
  readonly reporting: TopicIndex
  readonly commanded: TopicIndex
  /** Those that act on messages set these. */
  onReport: Interceptor = async () => {}
  onCommand: Interceptor = async () => {}
  readonly #parts: Parts
  readonly #byId = new Map<string, Described>()
  readonly #byTopic = new Map<string, Described>()
  readonly #byKey = new Map<string, Described>()

  constructor(parts: Parts) {
    this.#parts = parts
    this.reporting = new TopicIndex(parts.broker, (request) => this.onReport(request))
    this.commanded = new TopicIndex(parts.broker, (request) => this.onCommand(request))
  }

  /** Devices come in as their dialects are added, which is after this. */
  start(): void {
    const { principals, dialects } = this.#parts
    dialects.described = this
    principals.changed.listen((row, old) => this.#update((row ?? old)?.name ?? ''))
    dialects.changed.listen((dialect) => {
      for (const row of principals.all()) if (row.kind === 'device' && row.dialect === dialect) this.#update(row.name)
    })
  }

  get(id: string): Described | undefined {
    return this.#byId.get(id)
  }

  all(): Described[] {
    return [...this.#byId.values()]
  }

  withTopic(dialect: string, topic: string): Described | undefined {
    return this.#byTopic.get(`${dialect} ${topic}`)
  }

  withKey(key: string): Described | undefined {
    return this.#byKey.get(key)
  }

  isCommandTopic(topic: string): boolean {
    return this.commanded.idsFor(topic).size > 0
  }

  /** The device that a message is about, if it is about just one. */
  reporterOf(topic: string): Described | undefined {
    const ids = this.reporting.idsFor(topic)
    return ids.size === 1 ? this.get([...ids][0] as string) : undefined
  }

  #update(id: string): void {
    const { runtime, principals, dialects } = this.#parts
    const device = principals.device(id)
    const [old, next] = [this.#byId.get(id), device && dialects.descriptionOf(device)]
    if (old === next) return
    this.reporting.move(id, old ? reportFilters(old) : [], next ? reportFilters(next) : [])
    this.commanded.move(id, old ? commandFilters(old) : [], next ? commandFilters(next) : [])
    for (const [index, key] of old ? this.#places(old) : []) if (index.get(key) === old) index.delete(key)
    if (next) for (const [index, key] of this.#places(next)) index.set(key, next)
    if (!old || !next) runtime.nodes.hold(id, next !== undefined)
    this.changed.emit(next, old)
  }

  #places({ device: { name, dialect, described }, topic }: Described): [Map<string, Described>, string][] {
    const places: [Map<string, Described>, string][] = [[this.#byId, name]]
    if (topic) places.push([this.#byTopic, `${dialect} ${topic}`])
    if (described?.key) places.push([this.#byKey, described.key])
    return places
  }
}
