import type { Principals } from '../../access/principals.js'
import type { BrokerPort, Message, Peer, Tracker } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { type JsonObject, jsonBytes } from '../../common/json.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import { metadataOf } from '../../router/shadows/document.js'
import type { ShadowDraft } from '../../router/shadows/draft.js'
import { readRequest } from '../../router/shadows/requests.js'
import type { Shadows } from '../../router/shadows/shadows.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import { biot, metadataIn } from './dialect.js'

const ENVIRONMENT = 'environmentData'
const UNTRACKED: Tracker = { isWanted: () => true, onDelivered: () => {}, onLost: () => {}, onRefused: () => {} }

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  shadows: Shadows
}

/** The last that a connection was told of one shadow. */
interface Told {
  name: string
  signature: string
  version: number
}

/** One named shadow of a biot device, read for rewriting. */
export interface Slot {
  deviceId: string
  name: string
  draft: ShadowDraft
}

function environmentOf(id: string): JsonObject {
  const STATUS = { publish: `${id}/from-device/status`, subscribe: `${id}/to-device/status` }
  return { topics: { MEASUREMENT: { publish: `${id}/from-device/measurement` }, STATUS } }
}

/** Session firmware reads either `state` or `state.delta`, and expects a stop's nulls, which no shadow can hold. */
function onTheWire(desired: JsonObject): JsonObject {
  const metadata = metadataIn(desired)
  if (metadata.state !== 'SESSION_ACTIVE' && metadata.state !== 'SESSION_IDLE') return desired
  const content =
    metadata.state === 'SESSION_IDLE' ? { metadata: { ...metadata, stopReason: null }, data: null } : desired
  return { ...content, delta: content }
}

function signatureOf(desired: JsonObject | undefined): string {
  const { context, state } = metadataIn(desired)
  return `${context} ${state}`
}

/**
 * Talks to biot devices through their named shadows. A delta goes straight to a connection and never into a session's
 * queue, where it could outlive its meaning. Instead, each new connection is told what still stands.
 */
export class BiotShadows {
  readonly #parts: Parts
  readonly #told = new WeakMap<Peer, Map<string, Told>>()
  readonly #mutex = new KeyedMutex()
  readonly #deltas: FeedChannel<{ deviceId: string; told: Told; delta: object }>

  constructor(parts: Parts) {
    this.#parts = parts
    this.#deltas = new FeedChannel(parts.runtime, 'biot-delta')
  }

  start(): void {
    const { runtime, broker, shadows, principals } = this.#parts
    // A delta in answer to the device's own report would start the work again.
    shadows.holdDeltasIf(({ thing, name }, { desired }) => {
      return name !== undefined && principals.device(thing)?.dialect === biot.name && 'context' in metadataIn(desired)
    })
    broker.listening.listen((peer) => this.remind(peer.info.principal.name))
    this.#deltas.listen(({ deviceId, told, delta }) => {
      const message: Message = { topic: biot.commandTopic(deviceId, told.name), payload: jsonBytes(delta), qos: 1 }
      const peer = this.#listener({ deviceId, name: told.name })
      if (!peer) return
      // This node has read a later state in the store, or the shadow has begun anew.
      if (told.version <= (this.#told.get(peer)?.get(told.name)?.version ?? 0)) this.remind(deviceId)
      else this.#tell(peer, told, message, UNTRACKED)
    })
    // This node may have missed a stop.
    runtime.store.recovery.onRepair(async () => {
      for (const { name } of principals.all()) if (broker.peersOf(name).length > 0) this.remind(name)
    })
  }

  /** Refuses what no shadow could hold. */
  check(deviceId: string, name: string, desired: JsonObject): void {
    const { limits } = this.#parts.runtime
    const payload = jsonBytes({ state: { desired, reported: desired } })
    const request = readRequest({ thing: deviceId, name }, 'update', payload, limits)
    if (request.kind === 'invalid')
      throw new Refusal(request.refusal.code, `For a biot device's shadow: ${request.refusal.message}`)
    if (payload.length > limits.maxShadowBytes) {
      const limit = `${limits.maxShadowBytes} bytes (SIGNALBOX_MAX_SHADOW_BYTES)`
      throw new Refusal(
        'too_large',
        `A biot device reports the data back, and its shadow must hold both copies in ${limit}`,
      )
    }
  }

  async open(deviceId: string, name: string): Promise<Slot> {
    return { deviceId, name, draft: await this.#parts.shadows.draft({ thing: deviceId, name }) }
  }

  /** Replaces the desired state and tells the device, if it is listening. The caller saves the draft. */
  desire(
    change: Change,
    slot: Slot,
    desired: JsonObject,
    to?: { peer: Peer; tracker: Tracker; properties: Message['properties'] },
  ): void {
    const { runtime, broker } = this.#parts
    const timestamp = Math.floor(runtime.clock.now() / SECOND)
    const topic = biot.commandTopic(slot.deviceId, slot.name)
    const peer = to?.peer ?? this.#listener(slot)
    slot.draft.replace(desired, timestamp)
    const delta = {
      version: slot.draft.shadow.version,
      timestamp,
      state: onTheWire(desired),
      metadata: metadataOf(desired, timestamp),
    }
    const message: Message = { topic, payload: jsonBytes(delta), qos: 1 }
    broker.stage(change, { ...message, except: slot.deviceId, isQuiet: true })
    const told = { name: slot.name, signature: signatureOf(desired), version: delta.version }
    if (peer) {
      const own = { ...message, properties: to?.properties }
      change.afterCommit(() => this.#tell(peer, told, own, to?.tracker ?? UNTRACKED))
      return
    }
    // Left to read it from the store, the device's node could find a stop replaced by the next start.
    this.#deltas.post(change, { deviceId: slot.deviceId, told, delta }, { device: slot.deviceId })
  }

  clear(slot: Slot): void {
    slot.draft.clearDesired(Math.floor(this.#parts.runtime.clock.now() / SECOND))
  }

  /** Says again what the device's connection has not heard: a running session, or a stop that it has not confirmed. */
  repeatIfUnheard(change: Change, slot: Slot): void {
    const { desired, reported } = slot.draft.shadow.state
    const { state } = metadataIn(desired)
    const peer = this.#listener(slot)
    if (!desired || !peer || this.#told.get(peer)?.get(slot.name)?.signature === signatureOf(desired)) return
    const isUnconfirmedStop = (state === 'IDLE' || state === 'SESSION_IDLE') && metadataIn(reported).state !== state
    if (state === 'SESSION_ACTIVE' || isUnconfirmedStop) this.desire(change, slot, desired)
  }

  remind(deviceId: string): void {
    const { runtime, principals, shadows } = this.#parts
    if (principals.device(deviceId)?.dialect !== biot.name) return
    const remindOfAll = async (): Promise<void> => {
      const { results } = await shadows.listNames(deviceId, { pageSize: Number.POSITIVE_INFINITY })
      for (const name of new Set([ENVIRONMENT, ...results])) await retryOnConflict(() => this.#remindOf(deviceId, name))
    }
    this.#mutex.run(deviceId, remindOfAll).catch((err) => {
      if (!isRefusal(err)) runtime.log.error({ err, deviceId }, "Could not bring a device's shadows up to date")
      const stop = runtime.store.recovered.listen(() => {
        stop()
        this.remind(deviceId)
      })
    })
  }

  async #remindOf(deviceId: string, name: string): Promise<void> {
    const slot = await this.open(deviceId, name)
    const change = new Change()
    if (name === ENVIRONMENT) {
      const peer = this.#listener(slot)
      const { desired } = slot.draft.shadow.state
      const isUnheard = peer && !this.#told.get(peer)?.has(name)
      if (isUnheard || !desired) this.desire(change, slot, { ...desired, ...environmentOf(deviceId) })
    } else {
      this.repeatIfUnheard(change, slot)
    }
    slot.draft.save(change)
    if (change.writes.length > 0) await this.#parts.runtime.store.commit(change)
  }

  /** So that a device finds its topics with a `get`, however soon after its registration. */
  async prepareEnvironment(deviceId: string): Promise<void> {
    if (this.#parts.principals.device(deviceId)?.dialect !== biot.name) return
    await this.#mutex.run(deviceId, () => retryOnConflict(() => this.#remindOf(deviceId, ENVIRONMENT)))
  }

  #tell(peer: Peer, told: Told, message: Message, tracker: Tracker): void {
    this.#told.set(peer, (this.#told.get(peer) ?? new Map()).set(told.name, told))
    peer.send(message, tracker)
  }

  #listener({ deviceId, name }: Omit<Slot, 'draft'>): Peer | undefined {
    return this.#parts.broker.newestListener(deviceId, biot.commandTopic(deviceId, name))
  }
}
