import { Refusal } from '../../common/errors.js'
import type { Sequence } from '../../common/ids.js'
import { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import { matches } from '../../common/topics.js'
import type { Span } from '../../persistence/backend.js'
import { type Change, lazyChange } from '../../persistence/change.js'
import { boundKey, escapePath, keyAfter, under } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { BrokerPort, RetainedMessage } from '../port.js'
import { detach, type Envelope, hasExpired, propertiesOf } from './envelope.js'
import { type Found, HeldRetained } from './held-retained.js'
import { RetainedExpiry } from './retained-expiry.js'
import { RetainedIndex } from './retained-index.js'
import { isLaterThan, packRetained, type RetainedRecord, unpackRetained } from './retained-record.js'

export const RETAINED = 'retained/'
const MAX_KEY_LENGTH = 1500
const PAGE_SIZE = 500
const LARGEST_UNAWAITED_BYTES = 4096

interface RetainedPage {
  envelopes: Envelope[]
  later: RetainedRecord[]
  /** The `from` of the page after it, if any. */
  next: string | undefined
}

function prefixOf(topic: string): string {
  return RETAINED + escapePath(topic)
}

function keyOf(topic: string): string {
  return boundKey(prefixOf(topic), MAX_KEY_LENGTH)
}

export function spanOf(filter: string): { from: string; to: string } {
  const levels = filter.split('/')
  const wildcard = levels.findIndex((level) => level === '+' || level === '#')
  return wildcard === -1
    ? { from: keyOf(filter), to: keyAfter(keyOf(filter)) }
    : under(prefixOf(levels.slice(0, wildcard).join('/')).slice(0, MAX_KEY_LENGTH))
}

export function sizeOf({ topicBytes, propertyBytes, payload }: Envelope): number {
  return topicBytes.length + propertyBytes.length + payload.length
}

function deviceOf({ sender }: Envelope): string | undefined {
  const { kind, name } = sender?.principal ?? {}
  return kind === 'device' || kind === 'guest' ? name : undefined
}

/** A retained message's name in the index. It is kept short, since all of those are in memory. */
export function indexPathOf(key: string): string {
  return boundKey(key.slice(RETAINED.length), 150)
}

/** The last retained message of each topic. */
export class RetainedMessages {
  readonly imported: BrokerPort['retainedImported'] = new Signal()
  readonly index: RetainedIndex
  readonly held: HeldRetained
  readonly #runtime: Runtime
  readonly #sequence: Sequence
  readonly #expiry: RetainedExpiry
  readonly #local = new Map<string, Envelope>()

  constructor(runtime: Runtime, sequence: Sequence) {
    this.#runtime = runtime
    this.#sequence = sequence
    this.held = new HeldRetained(runtime)
    this.index = new RetainedIndex(runtime)
    this.#expiry = new RetainedExpiry(runtime, (change, key) => this.#clear(change, key))
  }

  start(): Promise<void> {
    this.#expiry.start()
    this.held.start()
    return this.index.start()
  }

  stage(change: Change, envelope: Envelope): void {
    if (envelope.isLocal) {
      change.afterCommit(() => this.keep(envelope))
      return
    }
    const key = keyOf(envelope.topic)
    if (!this.#hasRoom(key, envelope)) return
    this.held.yieldTo(change, key)
    this.#write(change, key, envelope)
  }

  stageClear(change: Change, key: string): void {
    this.held.yieldTo(change, key)
    this.#write(change, key, undefined)
  }

  stageIfAbsent(change: Change, envelope: Envelope): boolean {
    const path = indexPathOf(keyOf(envelope.topic))
    if (this.index.has(path)) return false
    const setting = this.index.limitPassedBy(path, sizeOf(envelope), undefined)
    if (setting) throw new Refusal('too_large', `There is no room for all of the retained messages (${setting})`)
    this.stage(change, envelope)
    change.afterCommit(() => this.imported.emit(envelope))
    return true
  }

  /** For a message that is delivered without waiting for the store. Returns what its sender must wait for, if anything. */
  keep(envelope: Envelope): Promise<void> | undefined {
    const { store } = this.#runtime
    const { topic, payload } = envelope
    if (envelope.isLocal) {
      if (payload.length > 0) this.#local.set(topic, envelope)
      else this.#local.delete(topic)
      return undefined
    }
    const key = keyOf(topic)
    if (!this.#hasRoom(key, envelope)) return undefined
    const sequence = this.#sequence.next()
    const hold = (): void => {
      detach(envelope)
      this.held.hold(key, sequence, (change) => this.#write(change, key, envelope, sequence))
    }
    const makesRoom = store.isFull && payload.length === 0
    if (store.outage && !makesRoom) return void hold()
    const change = lazyChange()
    this.held.yieldTo(change, key)
    this.#write(change, key, envelope, sequence).onFailure(hold)
    // Nothing is promised at QoS 0, but behind a store that does not keep up such writes would pile up in memory.
    if (payload.length > LARGEST_UNAWAITED_BYTES || store.isBehind) return store.commit(change).catch(() => {})
    store.commitSoon(change, { outlastsOutage: false })
    return undefined
  }

  #hasRoom(key: string, envelope: Envelope): boolean {
    const device = deviceOf(envelope)
    const setting = envelope.payload.length > 0 && this.index.limitPassedBy(indexPathOf(key), sizeOf(envelope), device)
    if (!setting) return true
    const message = `Delivered a message without retaining it: there is no room (${setting})`
    this.#runtime.drops.record('retained_full', { topic: shorten(envelope.topic), device }, message)
    return false
  }

  /** An empty payload clears the topic [MQTT-3.3.1-6]. */
  #write(change: Change, key: string, envelope: Envelope | undefined, sequence = this.#sequence.next()): Change {
    if (!envelope?.payload.length) {
      this.#expiry.stageWrite(change, key, undefined)
      change.mayUseReserve = true
      this.held.yieldToClear(change, key, sequence)
      this.#clear(change, key)
      return change
    }
    this.#expiry.stageWrite(change, key, envelope.expiresAt)
    this.index.stage(change, indexPathOf(key), sizeOf(envelope), deviceOf(envelope))
    return change.put(key, packRetained(envelope, this.#runtime.clock.now(), sequence))
  }

  async #page(query: Span & { keysOnly?: boolean }): Promise<{ entries: Found[]; next: string | undefined }> {
    const { entries, more } = await this.#runtime.store.range({ ...query, limit: PAGE_SIZE })
    const last = entries.at(-1)
    const next = more && last ? keyAfter(last.key) : undefined
    return { entries: this.held.over(entries, { from: query.from, to: next ?? query.to }), next }
  }

  /** The records in a span of keys, a page at a time. */
  async *scan(query: Span & { keysOnly?: boolean }): AsyncGenerator<Found[]> {
    const { store, nodes } = this.#runtime
    // One at QoS 0 is stored behind its delivery.
    await store.settled()
    await nodes.appliedEverywhere('responsive')
    for (let from: string | undefined = query.from; from !== undefined; ) {
      const { entries, next } = await this.#page({ ...query, from })
      yield entries
      from = next
    }
  }

  async at(key: string): Promise<RetainedRecord | undefined> {
    const [found] = (await this.#page({ from: key, to: keyAfter(key) })).entries
    return found && unpackRetained(found.value)
  }

  #clear(change: Change, key: string): void {
    this.index.stage(change.remove(key), indexPathOf(key), 0, undefined)
  }

  async *read(filter: string | undefined, after?: string): AsyncGenerator<RetainedMessage> {
    const { clock } = this.#runtime
    const span = spanOf(filter ?? '#')
    if (after !== undefined && RETAINED + after >= span.from) span.from = keyAfter(RETAINED + after)
    for await (const page of this.scan(span)) {
      for (const { key, value } of page) {
        const { envelope, storedAt } = unpackRetained(value)
        const { topic, payload, qos } = envelope
        if (hasExpired(envelope, clock.now()) || (filter !== undefined && !matches(filter, topic))) continue
        const position = key.slice(RETAINED.length)
        yield { topic, payload, qos, properties: propertiesOf(envelope, clock), storedAt, position }
      }
    }
  }

  /** Resolves once each message that the filter may match, and that is on its way to the store, is there and in line. */
  settled(filter: string): Promise<void> {
    const { from, to } = spanOf(filter)
    const { store } = this.#runtime
    if (filter.startsWith('$SYS/')) return store.settled()
    return store.settledFor(({ writes }) => writes.some(({ key }) => key >= from && key < to))
  }

  /** Whether the index shows that the filter matches none. That spares most SUBSCRIBEs a read. */
  surelyHasNone(filter: string): boolean {
    if (!this.index.isExact || !this.held.isEmpty || filter.startsWith('$SYS/')) return false
    return /[+#]/.test(filter) ? this.index.total.messages === 0 : !this.index.has(indexPathOf(keyOf(filter)))
  }

  /** One page of the messages that a filter matches. Those that came after the sequence number `asOf` are set apart. */
  async matching(filter: string, from: string | undefined, asOf = Number.POSITIVE_INFINITY): Promise<RetainedPage> {
    const span = spanOf(filter)
    const { entries, next } = await this.#page({ from: from ?? span.from, to: span.to })
    const now = this.#runtime.clock.now()
    const isWanted = (envelope: Envelope): boolean => matches(filter, envelope.topic) && !hasExpired(envelope, now)
    const local = from === undefined && filter.startsWith('$') ? [...this.#local.values()].filter(isWanted) : []
    const stored = entries.map(({ value }) => unpackRetained(value)).filter(({ envelope }) => isWanted(envelope))
    const latest = this.#sequence.next()
    const isLater = (record: RetainedRecord): boolean => isLaterThan(record, asOf, latest)
    return {
      envelopes: [...local, ...stored.filter((record) => !isLater(record)).map(({ envelope }) => envelope)],
      later: stored.filter(isLater),
      next,
    }
  }
}
