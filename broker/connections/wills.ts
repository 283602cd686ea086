import { SECOND } from '../../common/clock.js'
import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { ANY_VERSION, Change, VersionConflict } from '../../persistence/change.js'
import { type Due, dueKey } from '../../persistence/due-index.js'
import { keyPart } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { envelopeOf, propertiesOf } from '../delivery/envelope.js'
import type { ConnectionInfo, Gate, TopicRights } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Will } from '../wire/connect-packet.js'
import { decodeProperties, encodeProperties } from '../wire/properties.js'

const DELAYED = 'will/'
const WILL_DUE = 'will'

/** With its bytes in Base64. */
export type StoredWill = Omit<Will, 'payload' | 'properties'> & { payload: string; properties?: string | undefined }

export interface DelayedWill {
  info: ConnectionInfo
  will: StoredWill
  at: number
}

interface Parts {
  runtime: Runtime
  gate: Gate
  dispatcher: Dispatcher
  sessions: Sessions
  clientMutex: KeyedMutex
}

export function storedFormOf(will: Will): StoredWill {
  const { topic, payload, qos, retain, delaySeconds } = will
  const properties = will.properties && encodeProperties(will.properties).toString('base64')
  return { topic, payload: payload.toString('base64'), qos, retain, properties, delaySeconds }
}

export function willOf(stored: StoredWill): Will {
  const properties = stored.properties ? decodeProperties(Buffer.from(stored.properties, 'base64'), 'will') : undefined
  return { ...stored, payload: Buffer.from(stored.payload, 'base64'), properties }
}

/** Beside what its rights allow, a bridge may tell its own state, as Mosquitto's do in a will and after connecting. */
export function mayPublish(
  rights: TopicRights | undefined,
  { isBridge, clientId }: ConnectionInfo,
  topic: string,
): boolean {
  return !!rights && (rights.mayPublish(topic) || (!!isBridge && topic === `$SYS/broker/connection/${clientId}/state`))
}

/** Publishes wills: at once, or after their delay unless the client is back by then [MQTT-3.1.3-9]. */
export class Wills {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.runtime.due.handlers.set(WILL_DUE, (entry) => this.#publishDue(entry))
  }

  /** The will as a plugin's `authorizePublish` leaves it. `client` is Aedes's object for its client, if that is at hand. */
  async authorize(will: Will, info: ConnectionInfo, client?: object): Promise<Will | undefined> {
    const { runtime, dispatcher } = this.#parts
    if (!dispatcher.watchers.checksPublish) return will
    if (!this.#isAllowed(will, info)) return undefined
    const sender = { principal: info.principal, aedesClient: client }
    const checked = await dispatcher.watchers.authorizePublish(envelopeOf(will, runtime.clock.now(), undefined, sender))
    if (checked instanceof Error) {
      runtime.drops.record('publish_refused', { clientId: info.clientId }, `Dropped a will: ${checked.message}`)
      return undefined
    }
    const { topic, payload, qos, retain } = checked
    return { ...will, topic, payload, qos, retain, properties: propertiesOf(checked, runtime.clock) }
  }

  /** The connection has ended, and its session has been released. */
  stage(change: Change, will: Will, info: ConnectionInfo, client?: object): void {
    const { runtime, sessions } = this.#parts
    const now = runtime.clock.now()
    // The end of the session ends the delay.
    const at = Math.min(
      now + (will.delaySeconds ?? 0) * SECOND,
      sessions.stored(info.clientId)?.record.expiresAt ?? now,
    )
    if (at <= now) {
      this.#publish(change, will, info, client)
      return
    }
    change.putJson(keyOf(info.clientId), { info, will: storedFormOf(will), at } satisfies DelayedWill)
    runtime.due.add(change, dueOf(info.clientId, at))
  }

  async delayedFor(clientId: string): Promise<DelayedWill | undefined> {
    const { runtime, sessions } = this.#parts
    // Only an MQTT 5 session with an expiry can have one.
    if (!sessions.stored(clientId)?.record.expirySeconds) return undefined
    return (await runtime.store.getJson<DelayedWill>(keyOf(clientId)))?.value
  }

  /** Its client id has logged in again. If that has ended the session, the will is due. */
  endDelay(change: Change, { info, will, at }: DelayedWill, isResumed: boolean): void {
    const { due, clock, nodes } = this.#parts.runtime
    const entry = dueOf(info.clientId, at)
    const isDue = !isResumed || at <= clock.now()
    // The leader may be publishing it at this moment.
    if (isDue) nodes.guard(change, dueKey(entry), ANY_VERSION)
    due.remove(change, entry).remove(keyOf(info.clientId))
    if (!isDue) return
    this.#publish(change, willOf(will), info)
  }

  #publish(change: Change, will: Will, info: ConnectionInfo, client?: object): void {
    const sender = { principal: info.principal, clientId: info.clientId, aedesClient: client }
    if (this.#isAllowed(will, info)) this.#parts.dispatcher.announceWill(change, will, sender)
  }

  #isAllowed({ topic }: Will, info: ConnectionInfo): boolean {
    return mayPublish(this.#parts.gate.rightsOf(info.principal, info.clientId), info, topic)
  }

  async #publishDue(entry: Due): Promise<void> {
    const { runtime, clientMutex } = this.#parts
    const { store, due } = runtime
    const key = DELAYED + entry.id
    const clientId = (await store.getJson<DelayedWill>(key))?.value.info.clientId ?? ''
    await clientMutex.run(clientId, async () => {
      await store.settled()
      const delayed = await store.getJson<DelayedWill>(key)
      const change = due.remove(new Change(), entry)
      if (delayed?.value.at === entry.at) {
        this.#publish(change.remove(key, delayed.version), willOf(delayed.value.will), delayed.value.info)
      }
      await store.commit(change).catch((error) => {
        if (!(error instanceof VersionConflict)) throw error
      })
    })
  }
}

function keyOf(clientId: string): string {
  return DELAYED + keyPart(clientId)
}

function dueOf(clientId: string, at: number): Due {
  return { at, kind: WILL_DUE, id: keyPart(clientId) }
}
