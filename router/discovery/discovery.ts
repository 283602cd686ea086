import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Audit } from '../../access/audit.js'
import type { DescribedRecord } from '../../access/description.js'
import type { MqttGate } from '../../access/mqtt-gate.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isRefusal, messageOf, Refusal } from '../../common/errors.js'
import { quote, shorten } from '../../common/text.js'
import { TopicTree } from '../../common/topic-tree.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { keyPart } from '../../persistence/keys.js'
import { refusalOf } from '../dialects/dialect.js'
import { TAKEN } from './entries.js'
import type { Announcer } from './found.js'
import { type Heard, Revision, type RevisionParts, recordOf } from './revision.js'
import type { Publisher } from './vetting.js'

/** Has a key for each dialect whose retained announcements have been read. */
const SCANNED = 'announced-scan/'
const PARTS_A_TURN = 200

interface Parts extends RevisionParts {
  broker: BrokerPort
  gate: MqttGate
  audit: Audit
}

/** Keeps the list of what has announced itself, and the devices that have been adopted from it, up to date. */
export class Discovery {
  readonly #parts: Parts
  readonly #announcers: Announcer[] = []
  readonly #byFilter = new TopicTree<Announcer, Announcer>()
  #waiting: Heard[] = []
  #toTouch = new Set<string>()
  /** The keys of devices that lack a control because another has its topic. */
  readonly #thwarted = new Set<string>()
  #running: Promise<void> = Promise.resolve()
  #next: Promise<void> | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async start(): Promise<void> {
    const { broker, announced, described } = this.#parts
    await announced.start()
    broker.retainedImported.listen((message) => this.#takeStored(this.#byFilter.keysMatching(message.topic), message))
    described.changed.listen((next, old) => {
      const key = next?.device.described?.key
      this.#thwarted.delete(old?.device.described?.key ?? '')
      if (key && next.unsupported.some(({ reason }) => reason.startsWith(TAKEN))) this.#thwarted.add(key)
      if (old && old.topic !== next?.topic) void this.refresh([...this.#thwarted])
    })
  }

  stop(): Promise<void> {
    return this.settled()
  }

  /** For a platform, as it attaches. */
  watch(announcer: Announcer): void {
    const { broker, gate } = this.#parts
    const hear = async (request: Request): Promise<void> => {
      const { sender: principal, peer } = request
      const rights = principal.kind === 'server' ? EVERY_RIGHT : gate.rightsOf(principal, peer?.info.clientId ?? '')
      await this.#take(announcer, request, { principal, rights })
    }
    this.#announcers.push(announcer)
    for (const filter of announcer.filters) {
      broker.intercept(filter, hear)
      this.#byFilter.set(filter, announcer, announcer)
    }
  }

  isSecondHand(dialect: string): boolean {
    return this.#announcers.some((each) => each.dialect === dialect && each.isSecondHand)
  }

  /** Reads the announcements that were retained before anything listened. Only once, since it cannot tell who made them. */
  async scan(): Promise<void> {
    const { runtime, broker } = this.#parts
    const marks = await Promise.all(
      this.#announcers.map(({ dialect }) => runtime.store.get(SCANNED + keyPart(dialect))),
    )
    const fresh = this.#announcers.filter((_each, index) => !marks[index])
    if (fresh.length === 0) return
    for await (const message of broker.retained('#'))
      this.#takeStored(
        this.#byFilter.keysMatching(message.topic).filter((each) => fresh.includes(each)),
        message,
      )
    await this.settled()
    const change = new Change()
    for (const { dialect } of fresh) change.put(SCANNED + keyPart(dialect), '')
    if (!runtime.store.outage) await runtime.store.commitOrDefer(change)
  }

  /** Resolves once all that has been heard so far is in the list. */
  settled(): Promise<void> {
    return this.#next ?? this.#running
  }

  /** Has adopted devices take their entries again. */
  async refresh(keys: string[]): Promise<void> {
    for (const key of keys) this.#toTouch.add(key)
    if (keys.length > 0) await this.#revise()
  }

  /** For a device that is added by hand. */
  announcedOn(dialect: string, topic: string, id: string): Partial<DescribedRecord> | undefined {
    const newest = this.#parts.announced.byTopic.of(`${dialect} ${topic}`).sort((a, b) => (a.uid < b.uid ? 1 : -1))[0]
    return newest && this.announcedAs(newest.key, id)
  }

  /** `undefined` if there is no such entry, or if it is another device's. */
  announcedAs(key: string, id: string): Partial<DescribedRecord> | undefined {
    const { announced, described, principals } = this.#parts
    const entry = announced.entry(key)
    // A device may give way to this one in the same change.
    const isOwn = (other = id): boolean => other === id || !principals.device(other)
    return entry && isOwn(described.withKey(key)?.device.name) ? recordOf(described, entry, isOwn) : undefined
  }

  /** It is back with its next announcement. */
  async forget(key: string): Promise<void> {
    const { runtime, announced, described } = this.#parts
    await this.settled()
    await retryOnConflict(() => {
      const [known, owner] = [announced.byKey.of(key), described.withKey(key)?.device.name]
      if (known.length === 0) throw new Refusal('not_found', `Nothing with the key ${quote(key)} has been discovered`)
      if (owner) throw new Refusal('conflict', `It is the device ${quote(owner)}. Delete that first`)
      const change = new Change()
      for (const { id } of known) announced.stage(change, id, undefined)
      return runtime.store.commit(change)
    })
    await runtime.nodes.appliedEverywhere()
  }

  #takeStored(announcers: Announcer[], { topic, payload }: Pick<Request, 'topic' | 'payload'>): void {
    for (const announcer of announcers) void this.#take(announcer, { topic, payload }, undefined)
  }

  #take(announcer: Announcer, message: Parameters<Announcer['read']>[0], publisher: Publisher | undefined) {
    const { dialect } = announcer
    try {
      const announcement = announcer.read(message)
      if (!announcement) return undefined
      this.#waiting.push({ source: message.topic, ...announcement, dialect, publisher })
      return this.#revise()
    } catch (error) {
      this.#report(message.topic, publisher, refusalOf(error))
      return undefined
    }
  }

  /** What is heard during one commit shares the next. */
  #revise(): Promise<void> {
    this.#next ??= this.#running.then(() => {
      this.#next = undefined
      this.#running = this.#drain()
      return this.#running
    })
    return this.#next
  }

  async #drain(): Promise<void> {
    const { runtime } = this.#parts
    const [all, toTouch] = [this.#waiting, this.#toTouch]
    this.#waiting = []
    this.#toTouch = new Set()
    try {
      // One revision takes one announcement of each source, since each replaces the one before.
      for (let rest = all; rest.length > 0 || toTouch.size > 0; toTouch.clear()) {
        const sources = new Set<string>()
        const end = rest.findIndex(({ dialect, source }) => sources.size === sources.add(`${dialect} ${source}`).size)
        const some = end === -1 ? rest : rest.slice(0, end)
        await retryOnConflict(() => this.#commit(some, toTouch))
        rest = rest.slice(some.length)
      }
    } catch (err) {
      if (!isRefusal(err)) runtime.log.error({ err }, 'Discovery failed')
      runtime.drops.record('announcement_lost', {}, `Could not store what devices have announced: ${messageOf(err)}`)
    }
  }

  async #commit(all: Heard[], toTouch: Set<string>): Promise<void> {
    const revision = new Revision(this.#parts)
    let count = 0
    for (const heard of all) for (const _ of revision.take(heard)) if (++count % PARTS_A_TURN === 0) await nextTurn()
    for (const key of toTouch) revision.touch(key)
    const change = new Change()
    revision.stage(change)
    if (change.writes.length > 0) await this.#parts.runtime.store.commit(change)
    for (const [{ source, publisher }, { name, key }, refusal] of revision.refusals)
      this.#report(source, publisher, refusal, name ?? key)
  }

  #report(topic: string, publisher: Publisher | undefined, refusal: Refusal, what?: string): void {
    const { runtime, audit } = this.#parts
    const actor = publisher?.principal.name
    const message = `Ignored an announcement${what ? ` of ${quote(what)}` : ''} on ${quote(topic)}. ${refusal.message}`
    runtime.drops.record('announcement_refused', { publisher: actor }, message)
    if (actor) void audit.refused({ actor, action: 'device.announce', target: shorten(topic) }, refusal)
  }
}

const always = (): boolean => true
const EVERY_RIGHT = { mayPublish: always, maySubscribe: always, mayReceive: always, grantsBroadFilters: false }
