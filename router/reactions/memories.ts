import type { Audit } from '../../access/audit.js'
import type { Device, Principals } from '../../access/principals.js'
import { type Cancel, SECOND } from '../../common/clock.js'
import { Change, VersionConflict } from '../../persistence/change.js'
import { keyPart, under, unescapeKey } from '../../persistence/keys.js'
import { jsonOf, type Versioned } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Reaction } from './reaction.js'
import type { Reactions } from './reactions.js'

const PREFIX = 'reaction-memory/'
/** So that a fleet which is deleted one by one costs few sweeps. */
const SWEEP_DELAY_MS = SECOND / 2

type Owner = Pick<Device, 'name' | 'uid'>

/** What a reaction remembers of one topic. */
export interface Memory {
  isTrue: boolean
  firedAt?: number | undefined
  /** For a reaction whose guards are part of its condition: until when they are known to let it through. */
  passesUntil?: number | 'a change' | undefined
  /** When a window next opens, for which a recheck is planned. */
  opensAt?: number | undefined
  /** The message that has made the condition true, for a firing that a guard sets off. */
  message?: { topic: string; payload: string; aboutDevice: string | undefined } | undefined
  /** The device whose own topic it is, with which this goes. Before format 3 that was not noted. */
  owner?: Owner | null
}

interface Parts {
  runtime: Runtime
  principals: Principals
  audit: Audit
  dialects: Dialects
  reactions: Reactions
}

export function memoryKey({ memoryId }: Reaction, topic: string): string {
  return `${PREFIX}${memoryId}/${keyPart(topic)}`
}

export function isCooling({ cooldown }: Reaction, { firedAt }: Memory, now: number): boolean {
  // After a step back of the clock the last firing lies ahead, and must not silence the reaction until then.
  return firedAt !== undefined && Math.abs(now - firedAt) < cooldown * SECOND
}

/** The crossings and cooldowns of all reactions, by topic. */
export class Memories {
  readonly #parts: Parts
  #cancelSweep: Cancel | undefined
  #sweeping: Promise<void> = Promise.resolve()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.principals.changed.listen((row, old) => {
      if (old?.kind === 'device' && row?.uid !== old.uid) this.#sweepSoon()
    })
  }

  stop(): Promise<void> {
    this.#cancelSweep?.()
    this.#cancelSweep = () => {}
    return this.#sweeping
  }

  /** `about` is the device that the topic's message is about. A topic that devices share outlasts each of them. */
  ownerOf(topic: string, about: string | undefined): Owner | null {
    const device = about === undefined ? undefined : this.#parts.principals.device(about)
    const isOwn = device && (topic.startsWith('$aws/events/') || topic.split('/').includes(device.name))
    return isOwn ? { name: device.name, uid: device.uid } : null
  }

  async read(key: string): Promise<Versioned<Memory>> {
    const stored = await this.#parts.runtime.store.getJson<Memory>(key)
    const value = stored && (await this.#current(key, stored.value))
    return { value: value ?? { isTrue: false }, version: stored?.version ?? 0 }
  }

  async *of({ memoryId }: Reaction): AsyncGenerator<Memory[]> {
    for await (const page of this.#parts.runtime.store.scan(under(`${PREFIX}${memoryId}/`)))
      yield page.map(jsonOf<Memory>)
  }

  /** Forgets what no longer decides anything. */
  async sweep(): Promise<void> {
    const { store, clock } = this.#parts.runtime
    for await (const page of store.scan(under(PREFIX))) {
      const byMemory = new Map(this.#parts.reactions.table.all().map((reaction) => [reaction.memoryId, reaction]))
      const changes = page.map(async (entry) => {
        const { key, version } = entry
        const reaction = byMemory.get(key.split('/')[1] ?? '')
        const stored = jsonOf<Memory>(entry)
        const memory = reaction && (await this.#current(key, stored))
        if (!memory || !(memory.isTrue || isCooling(reaction, memory, clock.now())))
          await store.commit(new Change().remove(key, version))
        else if (memory !== stored && !store.outage) await store.commit(new Change().putJson(key, memory, version))
      })
      // One that has just been written is in use.
      await Promise.all(
        changes.map((each) => each.catch((error) => error instanceof VersionConflict || Promise.reject(error))),
      )
    }
  }

  /** Nothing, if it was of a device that has been deleted. */
  async #current(key: string, memory: Memory): Promise<Memory | undefined> {
    const { principals, dialects, audit } = this.#parts
    const { owner, firedAt } = memory
    if (owner !== undefined) return !owner || principals.device(owner.name)?.uid === owner.uid ? memory : undefined
    // A thing needs no registration, so only the audit log tells a deleted device from one that never was.
    const topic = unescapeKey(key.split('/')[2] ?? '')
    const name = topic.startsWith('$aws/events/') ? topic.split('/').at(-1) : dialects.deviceIdIn(topic)
    if (name === undefined) return { ...memory, owner: null }
    const deletions = { action: 'device.delete', target: name, outcome: 'ok', startTime: firedAt } as const
    const { items } = await audit.list(deletions, { offset: 0, limit: 1 })
    return items.length > 0 ? undefined : { ...memory, owner: this.ownerOf(topic, name) }
  }

  /** The hourly sweep takes what a crash or an outage leaves. */
  #sweepSoon(): void {
    this.#cancelSweep ??= this.#parts.runtime.clock.after(SWEEP_DELAY_MS, () => {
      this.#sweeping = this.#sweeping
        .then(() => {
          this.#cancelSweep = undefined
          return this.sweep()
        })
        .catch(() => {})
    })
  }
}
