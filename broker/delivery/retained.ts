import { Refusal } from '../../common/errors.js'
import type { Sequence } from '../../common/ids.js'
import { shorten } from '../../common/text.js'
import { FilterSet, matches } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { boundKey, escapePath, keyAfter, under } from '../../persistence/keys.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { RetainedMessage } from '../port.js'
import { type Envelope, hasExpired, propertiesOf } from './envelope.js'
import { RetainedExpiry } from './retained-expiry.js'
import { RetainedIndex } from './retained-index.js'
import { packRetained, type RetainedRecord, unpackRetained } from './retained-record.js'

export const RETAINED = 'retained/'
const MAX_KEY_LENGTH = 1500
const PAGE_SIZE = 500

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

function sizeOf({ topicBytes, propertyBytes, payload }: Envelope): number {
  return topicBytes.length + propertyBytes.length + payload.length
}

/** A retained message's name in the index. It is kept short, since all of those are in memory. */
export function indexPathOf(key: string): string {
  return boundKey(key.slice(RETAINED.length), 150)
}

/** The last retained message of each topic. */
export class RetainedMessages {
  readonly index: RetainedIndex
  readonly #runtime: Runtime
  readonly #sequence: Sequence
  readonly #expiry: RetainedExpiry
  readonly #local = new Map<string, Envelope>()

  constructor(runtime: Runtime, sequence: Sequence) {
    this.#runtime = runtime
    this.#sequence = sequence
    this.index = new RetainedIndex(runtime)
    this.#expiry = new RetainedExpiry(runtime, (change, key) => this.#clear(change, key))
  }

  start(): Promise<void> {
    this.#expiry.start()
    return this.index.start()
  }

  /** An empty payload clears the topic [MQTT-3.3.1-6]. */
  stage(change: Change, envelope: Envelope): void {
    const { topic, payload, expiresAt, sender } = envelope
    if (envelope.isLocal) {
      change.afterCommit(() => this.keep(envelope))
      return
    }
    const key = keyOf(topic)
    const path = indexPathOf(key)
    if (payload.length === 0) {
      this.stageClear(change, key)
      return
    }
    const { kind, name } = sender?.principal ?? {}
    const device = kind === 'device' || kind === 'guest' ? name : undefined
    const bytes = sizeOf(envelope)
    const setting = this.index.limitPassedBy(path, bytes, device)
    if (setting) {
      const message = `Delivered a message without retaining it: there is no room (${setting})`
      this.#runtime.drops.record('retained_full', { topic: shorten(topic), device }, message)
      return
    }
    this.#expiry.stageWrite(change, key, expiresAt)
    this.index.stage(change, path, bytes, device)
    change.put(key, packRetained(envelope, this.#runtime.clock.now(), this.#sequence.next()))
  }

  stageClear(change: Change, key: string): void {
    this.#expiry.stageWrite(change, key, undefined)
    change.mayUseReserve = true
    this.#clear(change, key)
  }

  stageIfAbsent(change: Change, envelope: Envelope): boolean {
    const path = indexPathOf(keyOf(envelope.topic))
    if (this.index.has(path)) return false
    const setting = this.index.limitPassedBy(path, sizeOf(envelope), undefined)
    if (setting) throw new Refusal('too_large', `There is no room for all of the retained messages (${setting})`)
    this.stage(change, envelope)
    return true
  }

  /** For a message that has been delivered without waiting for the store. */
  keep(envelope: Envelope): void {
    if (!envelope.isLocal) {
      const change = new Change()
      this.stage(change, envelope)
      this.#runtime.store.commitSoon(change)
    } else if (envelope.payload.length > 0) this.#local.set(envelope.topic, envelope)
    else this.#local.delete(envelope.topic)
  }

  #clear(change: Change, key: string): void {
    this.index.stage(change.remove(key), indexPathOf(key), 0, undefined)
  }

  async *read(filter: string | undefined, after?: string): AsyncGenerator<RetainedMessage> {
    const { store, cluster, clock } = this.#runtime
    // One at QoS 0 is stored behind its delivery.
    await store.settled()
    await cluster?.sync()
    const span = spanOf(filter ?? '#')
    if (after !== undefined && RETAINED + after >= span.from) span.from = keyAfter(RETAINED + after)
    for await (const page of store.scan(span)) {
      for (const { key, value } of page) {
        const { envelope, storedAt } = unpackRetained(value)
        const { topic, payload, qos } = envelope
        if (hasExpired(envelope, clock.now()) || (filter !== undefined && !matches(filter, topic))) continue
        const position = key.slice(RETAINED.length)
        yield { topic, payload, qos, properties: propertiesOf(envelope, clock), storedAt, position }
      }
    }
  }

  /** Whether the index, which this node may trust, shows that the filter matches none. That spares most SUBSCRIBEs a read. */
  surelyHasNone(filter: string): boolean {
    if (this.#runtime.cluster || filter.startsWith('$SYS/')) return false
    return /[+#]/.test(filter) ? this.index.total.messages === 0 : !this.index.has(indexPathOf(keyOf(filter)))
  }

  /** One page of the messages that a filter matches. Those that came after the sequence number `asOf` are set apart. */
  async matching(filter: string, from: string | undefined, asOf = Number.POSITIVE_INFINITY): Promise<RetainedPage> {
    const span = spanOf(filter)
    const wanted = new FilterSet([filter])
    const { entries, more } = await this.#runtime.store.range({
      from: from ?? span.from,
      to: span.to,
      limit: PAGE_SIZE,
    })
    const last = entries.at(-1)
    const now = this.#runtime.clock.now()
    const isWanted = (envelope: Envelope): boolean => wanted.covers(envelope.topic) && !hasExpired(envelope, now)
    const local = from === undefined && filter.startsWith('$') ? [...this.#local.values()].filter(isWanted) : []
    const stored = entries.map(({ value }) => unpackRetained(value)).filter(({ envelope }) => isWanted(envelope))
    const latest = this.#sequence.next()
    // One with a number that is yet to come is from before the clock was set back.
    const isLater = ({ sequence }: RetainedRecord): boolean => sequence >= asOf && sequence <= latest
    return {
      envelopes: [...local, ...stored.filter((record) => !isLater(record)).map(({ envelope }) => envelope)],
      later: stored.filter(isLater),
      next: more && last ? keyAfter(last.key) : undefined,
    }
  }
}
