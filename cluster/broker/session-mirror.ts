import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerParts } from '../../broker/broker.js'
import type { SessionUpdate } from '../../broker/sessions/session.js'
import { recordKey, SESSION_RECORDS, type SessionRecord } from '../../broker/sessions/session-keys.js'
import { readSubscriptions } from '../../broker/sessions/subscriptions.js'
import { isRefusal } from '../../common/errors.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { under } from '../../persistence/keys.js'
import { jsonOf } from '../../persistence/store.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Cluster } from '../cluster.js'

const RETRY_MS = 200

/** Every node knows every persistent session, since any of them may have to queue a message for it. */
export class SessionMirror {
  readonly #parts: BrokerParts
  readonly #mutex = new KeyedMutex()
  /** By client id, whether a session that is being read has changed meanwhile. */
  readonly #isOutdated = new Map<string, boolean>()
  /** The client ids whose sessions have changed while the broker was loading them. */
  #changedAtStart: Set<string> | undefined = new Set()
  #isStopped = false

  constructor(cluster: Cluster, parts: BrokerParts) {
    this.#parts = parts
    const updates = new FeedChannel<SessionUpdate>(parts.runtime, 'session', (update) => this.#apply(update))
    parts.sessions.updated.listen((change, update) => {
      this.#outdate(update.clientId)
      updates.post(change, update)
      // This node's memory has gone ahead of the store.
      change.onFailure(() => cluster.barriers.finishFirst(this.#takeBack(update.clientId)))
    })
  }

  async start(): Promise<void> {
    const { runtime, sessions } = this.#parts
    const changed = [...(this.#changedAtStart ?? [])]
    this.#changedAtStart = undefined
    runtime.store.recovery.onReload(async () => {
      const stored = (await runtime.store.list(under(SESSION_RECORDS))).map(jsonOf<SessionRecord>)
      const known = Array.from(sessions.allStored(), ({ record }) => record)
      await Promise.all([...new Set([...stored, ...known].map(({ clientId }) => clientId))].map(this.#reread))
    })
    await Promise.all(changed.map(this.#reread))
  }

  stop(): void {
    this.#isStopped = true
  }

  #apply({ clientId, id, record, subscribed = [], unsubscribed = [] }: SessionUpdate): void {
    const { sessions, subscriptions } = this.#parts
    this.#outdate(clientId)
    if (this.#changedAtStart?.add(clientId)) return
    // Only the count of its queue can fail, and that is made again after an outage.
    if (record || (record === null && sessions.stored(clientId)?.record.id === id))
      sessions.adopt(clientId, record ?? undefined).catch(() => {})
    const session = sessions.stored(clientId)
    if (session?.record.id !== id || session.isHere) return
    for (const filter of unsubscribed) subscriptions.drop(session, filter)
    for (const subscription of subscribed) subscriptions.add(session, subscription)
  }

  #outdate(clientId: string): void {
    if (this.#isOutdated.has(clientId)) this.#isOutdated.set(clientId, true)
  }

  async #takeBack(clientId: string): Promise<void> {
    const { clients, sessions } = this.#parts
    // Its caller may be in the middle of a login.
    await Promise.resolve()
    const info = sessions.stored(clientId)?.isHere && clients.get(clientId)?.info
    if (info) await clients.closeHere(info, 'SERVER_ERROR')
    while (!this.#isStopped) {
      try {
        return await this.#reread(clientId)
      } catch (error) {
        if (!isRefusal(error)) throw error
        await sleep(RETRY_MS, undefined, { ref: false })
      }
    }
  }

  /** A session is several records, so one that changes during the reading is read again. */
  readonly #reread = (clientId: string): Promise<void> =>
    this.#mutex.run(clientId, async () => {
      const { runtime, sessions } = this.#parts
      const { store, nodes } = runtime
      try {
        while (!sessions.stored(clientId)?.isHere) {
          this.#isOutdated.set(clientId, false)
          await store.settled()
          const record = (await store.getJson<SessionRecord>(recordKey(clientId)))?.value
          const subscriptions = record ? await readSubscriptions(store, record.id) : []
          await nodes.appliedHere()
          if (!this.#isOutdated.get(clientId)) return await sessions.adopt(clientId, record, subscriptions)
        }
      } finally {
        this.#isOutdated.delete(clientId)
      }
    })
}
