import { quote } from '../../common/text.js'
import { covers, filterFault, isShared, topicFault } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import { keyPart } from '../../persistence/keys.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ConnectedClients } from '../connections/connected-clients.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import { envelopeOf, lower, packEnvelope } from '../delivery/envelope.js'
import type { Gate, Principal, QoS, TopicRights } from '../port.js'
import type { Session } from '../sessions/session.js'
import { queueKey, queueOf, receivedOf } from '../sessions/session-keys.js'
import type { Sessions } from '../sessions/sessions.js'
import { putSubscription, type Subscriptions, weightOfFilter } from '../sessions/subscriptions.js'
import type { Subscription } from '../wire/client-packets.js'
import { MAX_PACKET_ID, NO_BYTES } from '../wire/packets.js'
import type { AedesImportResult, ImportedMessage, ImportedSession } from './deployment.js'

export const IMPORTED = 'imported/'

export interface SessionImportParts {
  runtime: Runtime
  gate: Gate
  dispatcher: Dispatcher
  sessions: Sessions
  subscriptions: Subscriptions
  clients: ConnectedClients
}

interface Run {
  change: Change
  owner: Principal
  messages: ImportedMessage[]
  result: AedesImportResult
}

/** What earlier runs have carried over for one client id. It outlasts the session, so that nothing comes twice. */
interface Mark {
  sessionId: string
  filters: string[]
  messageIds: string[]
}

interface Queued {
  id: string
  packed: Buffer
  qos: QoS
  packetId: number | undefined
}

/** Adds sessions to the change of one import: each with all that its owner may have, or not at all. */
export class SessionImport {
  readonly #parts: SessionImportParts
  readonly #run: Run
  readonly #packed = new Map<ImportedMessage, Buffer>()
  #sessionCount: number
  #addedBytes = 0

  constructor(parts: SessionImportParts, run: Run) {
    this.#parts = parts
    this.#run = run
    this.#sessionCount = [...parts.sessions.allStored()].length
  }

  async add(given: ImportedSession): Promise<void> {
    const { runtime, gate, sessions } = this.#parts
    const { change, owner, result } = this.#run
    const { clientId } = given
    const markKey = `${IMPORTED}session/${keyPart(clientId)}`
    const { value: mark, version = 0 } = (await runtime.store.getJson<Mark>(markKey)) ?? {}
    const device: Principal = { kind: 'device', name: clientId }
    const principal = gate.rightsOf(device, clientId) ? device : owner
    const rights = gate.rightsOf(principal, clientId)
    if (!rights) return this.#omit(`the session of ${quote(clientId)}`, `${owner.name} has been deleted`)

    const permitted = this.#permitted(given, principal, rights)
    const subscriptions = permitted.filter(({ filter }) => !mark?.filters.includes(filter))
    const queue = this.#queueOf(given, permitted, rights, new Set(mark?.messageIds))
    if (mark && subscriptions.length + queue.length === 0) return void result.sessions.unchanged++
    const existing = sessions.stored(clientId)
    const obstacle =
      this.#conflictOf(clientId, existing, mark) ?? this.#limitPassed(principal, existing, subscriptions, queue)
    if (obstacle) return this.#omit(`${mark ? 'what is new in ' : ''}the session of ${quote(clientId)}`, obstacle)

    const sessionId = existing?.record.id ?? runtime.ids.next()
    if (existing) this.#extend(existing, subscriptions, queue)
    else this.#create(sessionId, principal, given, subscriptions, queue)
    const filters = [...(mark?.filters ?? []), ...subscriptions.map(({ filter }) => filter)]
    const messageIds = [...(mark?.messageIds ?? []), ...queue.map(({ id }) => id)]
    change.putJson(markKey, { sessionId, filters, messageIds } satisfies Mark, version)
    this.#addedBytes += bytesOf(queue)
    result.sessions[existing ? 'extended' : 'created']++
    result.subscriptions += subscriptions.length
    result.queuedMessages += queue.length
  }

  #permitted({ clientId, subscriptions }: ImportedSession, { name }: Principal, rights: TopicRights): Subscription[] {
    return subscriptions.filter(({ filter }) => {
      const fault =
        filterFault(filter) ??
        (isShared(filter) ? 'it would become a shared subscription, which Aedes does not have' : undefined) ??
        (rights.maySubscribe(filter) ? undefined : `${name} may not subscribe to it`)
      if (fault) this.#omit(`the subscription of ${quote(clientId)} to ${quote(filter)}`, fault)
      return !fault
    })
  }

  #queueOf(given: ImportedSession, subscriptions: Subscription[], rights: TopicRights, known: Set<string>): Queued[] {
    const { maxPacketBytes } = this.#parts.runtime.limits
    const atQos2 = subscriptions.filter(({ qos }) => qos === 2).map(({ filter }) => filter)
    const refused = new Map<string, number>()
    const queue: Queued[] = []
    for (const place of given.queue) {
      const message = this.#run.messages[place] as ImportedMessage
      const { id, topic, packetId } = message
      if (known.has(id)) continue
      const fault =
        topicFault(topic) ??
        (rights.mayReceive(topic) ? undefined : `its owner may not receive ${quote(topic)}`) ??
        (this.#pack(message).length > maxPacketBytes ? 'they are too large (SIGNALBOX_MAX_PACKET_BYTES)' : undefined)
      // One that is in flight must go on as it began.
      const qos = lower(message.qos, packetId || covers(atQos2, topic) ? 2 : 1) || 1
      if (fault) refused.set(fault, (refused.get(fault) ?? 0) + 1)
      else queue.push({ id, packed: this.#pack(message), qos, packetId })
    }
    for (const [fault, count] of refused) this.#omit(`${count} of the messages for ${quote(given.clientId)}`, fault)
    return queue
  }

  #pack(message: ImportedMessage): Buffer {
    const { topic, payload, qos } = message
    const packed =
      this.#packed.get(message) ?? packEnvelope(envelopeOf({ topic, payload: Buffer.from(payload, 'base64'), qos }, 0))
    this.#packed.set(message, packed)
    return packed
  }

  #conflictOf(clientId: string, existing: Session | undefined, mark: Mark | undefined): string | undefined {
    if (this.#parts.clients.connectionOf(clientId)) return 'its client is connected here'
    if (existing?.record.id === mark?.sessionId) return undefined
    return existing ? 'its client has another session here' : 'it has ended here since the last import'
  }

  #limitPassed(
    { kind, name }: Principal,
    existing: Session | undefined,
    subscriptions: Subscription[],
    queue: Queued[],
  ): string | undefined {
    const { runtime, dispatcher, sessions } = this.#parts
    const { limits } = runtime
    const bytes = bytesOf(queue)
    const weight = subscriptions.reduce((sum, { filter }) => sum + weightOfFilter(filter), 0)
    const passed = Object.entries({
      MAX_SESSIONS: !existing && this.#sessionCount >= limits.maxSessions,
      MAX_DEVICE_SESSIONS:
        !existing && kind === 'device' && sessions.storedFor(name).length >= limits.maxDeviceSessions,
      MAX_SUBSCRIPTIONS: (existing?.subscriptionsWeight ?? 0) + weight > limits.maxSubscriptions,
      MAX_QUEUED_MESSAGES: (existing?.queue?.length ?? 0) + queue.length > limits.maxQueuedMessages,
      MAX_QUEUED_BYTES: (existing?.queue?.bytes ?? 0) + bytes > limits.maxQueuedBytes,
      MAX_QUEUED_TOTAL_BYTES: bytes > 0 && dispatcher.space.isTightFor(this.#addedBytes + bytes),
    }).find(([, isPassed]) => isPassed)
    return passed && `there is no room for it (SIGNALBOX_${passed[0]})`
  }

  #create(
    id: string,
    principal: Principal,
    given: ImportedSession,
    subscriptions: Subscription[],
    queue: Queued[],
  ): void {
    const { change } = this.#run
    const releases = given.delivered.map((packetId): Queued => ({ id: '', packed: NO_BYTES, qos: 2, packetId }))
    const sentThrough = this.#stageQueue(id, [...releases, ...queue])
    for (const packetId of given.unreleased) change.put(receivedOf(id) + packetId, '')
    this.#parts.sessions.stageIdle(change, { id, clientId: given.clientId, principal, sentThrough }, subscriptions)
    this.#sessionCount++
  }

  #extend(session: Session, added: Subscription[], queue: Queued[]): void {
    const { subscriptions } = this.#parts
    const { id } = session.record
    const change = session.announce(this.#run.change, { subscribed: added })
    this.#stageQueue(id, queue)
    for (const subscription of added) putSubscription(change, id, subscription)
    change.afterCommit(() => {
      for (const subscription of added) subscriptions.add(session, subscription)
      session.queue?.adjust(queue.length, bytesOf(queue))
    })
  }

  /** A message in flight keeps its packet id, by which its client knows a repeat. Returns the last one's sequence number. */
  #stageQueue(sessionId: string, queue: Queued[]): number {
    const inFlight = new Set(queue.map(({ packetId }) => packetId))
    let lastId = 0
    let sentThrough = 0
    const freeId = (): number => {
      do lastId = (lastId % MAX_PACKET_ID) + 1
      while (inFlight.has(lastId) && inFlight.size < MAX_PACKET_ID)
      return lastId
    }
    for (const { packed, qos, packetId } of queue) {
      const sequence = this.#parts.dispatcher.sequence.next()
      const entry = {
        ...{ key: '', sequence, packetId: packetId ?? freeId(), qos, size: packed.length },
        ...{ retain: false, isDirect: false, payloadId: undefined, expiresAt: undefined, group: undefined },
      }
      this.#run.change.put(queueKey(queueOf(sessionId), entry), packed)
      if (packetId) sentThrough = sequence
    }
    return sentThrough
  }

  #omit(what: string, reason: string): void {
    this.#run.result.notCarriedOver.push({ what, reason })
  }
}

function bytesOf(queue: Queued[]): number {
  return queue.reduce((sum, { packed }) => sum + packed.length, 0)
}
