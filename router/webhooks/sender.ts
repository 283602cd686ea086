import { setMaxListeners } from 'node:events'
import { DAY, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { Signal } from '../../common/signal.js'
import { durationInWords, isoTime, timeOrNull } from '../../common/time.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Addressee } from './addressee.js'
import { type Attempt, type Deliveries, type Delivery, WEBHOOK_DUE } from './deliveries.js'
import { type Answer, newAgents } from './post.js'
import { afterAnswer, isDown, isPaused, type Receiver, type Receivers } from './receivers.js'

/** For one URL. Each has its own, so a receiver that hangs holds up no other. */
const CALLS_AT_ONCE = 8
/** Listing the queue's head passes over all that has lately been removed, so it is done for many calls at once. */
const PAGE_SIZE = 256
/** A crash repeats the calls whose success is not stored yet. */
const MOST_UNSTORED = 64
const FIRST_WAIT_MS = 5 * SECOND
/** While calls are under way an entry stays in the due index, so that they are made again after a crash. */
const WATCH_MS = 10 * SECOND

/** Says where an owner's messages go now, if the id is one of its kind. */
export type AddresseeSource = (owner: string) => Addressee | undefined | Promise<Addressee | undefined>

export interface Attempted {
  delivery: Delivery
  /** Absent if its owner has none any more. */
  addressee: Addressee | undefined
  attempt: Attempt
  /** Whether several attempts in a row have failed. */
  isDown: boolean
}

interface Lane {
  name: string
  calls: number
  /** The owners that have more to send. */
  waiting: Set<string>
  receiver: Receiver | undefined
  /** While a change of `receiver` is being stored, the lane knows more than the store. */
  saving: number
}

function roomIn({ calls, receiver }: Lane): number {
  return (receiver?.pausedUntil === undefined ? CALLS_AT_ONCE : 1) - calls
}

function notSent(addressee: Addressee | undefined, receiver: Receiver | undefined): Answer {
  const cause = !addressee
    ? 'the webhook has been removed'
    : receiver?.isGone
      ? 'the receiver is gone (410)'
      : `it is over ${addressee.giveUpAfterMs > DAY ? durationInWords(addressee.giveUpAfterMs) : 'a day'} old`
  return { status: null, error: `Not sent, since ${cause}` }
}

/** Makes the calls that are due. It works beside the due loop, which never waits for a receiver. */
export class WebhookSender {
  readonly sources: AddresseeSource[] = []
  /** Listeners may add to the commit that stores the attempt. */
  readonly attempted = new Signal<[Change, Attempted]>()
  readonly #runtime: Runtime
  readonly #deliveries: Deliveries
  readonly #receivers: Receivers
  readonly #lanes = new Map<string, Lane>()
  /** The keys of the deliveries that are under way. */
  readonly #busy = new Set<string>()
  /** By owner, the keys that have been listed as due, and not begun. */
  readonly #pages = new Map<string, string[]>()
  /** The owners for which a look at their deliveries is about to start. */
  readonly #woken = new Set<string>()
  readonly #agents = newAgents()
  readonly #work = new KeyedMutex()
  readonly #stopping = new AbortController()

  constructor(runtime: Runtime, deliveries: Deliveries, receivers: Receivers) {
    this.#runtime = runtime
    this.#deliveries = deliveries
    this.#receivers = receivers
  }

  start(): void {
    setMaxListeners(0, this.#stopping.signal)
    this.#runtime.due.handlers.set(WEBHOOK_DUE, (entry) => this.#onDue(entry))
  }

  /** Calls under way are broken off, and made again after the next start. */
  stop(): Promise<void> {
    this.#stopping.abort()
    for (const agent of Object.values(this.#agents)) agent.destroy()
    return this.#work.idle()
  }

  async #onDue(entry: Due): Promise<void> {
    const { store, due, clock } = this.#runtime
    const [owner = ''] = entry.id.split('/')
    const change = due.remove(new Change(), entry)
    if ((await this.#deliveries.due(owner, 1)).length > 0) {
      const { receiver } = await this.#addresseeOf(owner)
      const now = clock.now()
      const watchAt = (Math.floor(now / WATCH_MS) + 1) * WATCH_MS
      const at = isPaused(receiver, now) ? Math.min(watchAt, receiver?.pausedUntil ?? watchAt) : watchAt
      due.add(change, { at, kind: WEBHOOK_DUE, id: owner })
    }
    await store.commit(change)
    this.#wake(owner)
  }

  async #addresseeOf(owner: string): Promise<{ addressee: Addressee | undefined; receiver: Receiver | undefined }> {
    const addressee = (await Promise.all(this.sources.map((source) => source(owner)))).find(Boolean)
    return { addressee, receiver: addressee && (await this.#receivers.read(addressee.lane)) }
  }

  #wake(owner: string): void {
    if (this.#woken.has(owner)) return
    this.#woken.add(owner)
    this.#inBackground(owner, () => {
      this.#woken.delete(owner)
      return this.#startCalls(owner)
    })
  }

  async #startCalls(owner: string): Promise<void> {
    const keys =
      this.#pages.get(owner) ?? (await this.#deliveries.due(owner, PAGE_SIZE)).filter((key) => !this.#busy.has(key))
    this.#pages.delete(owner)
    if (keys.length === 0) return
    const { addressee, receiver } = await this.#addresseeOf(owner)
    const name = addressee?.lane ?? owner
    const lane = this.#lanes.get(name) ?? { name, calls: 0, waiting: new Set<string>(), receiver, saving: 0 }
    if (lane.saving === 0) lane.receiver = receiver
    if (isPaused(lane.receiver, this.#runtime.clock.now())) return
    for (const key of keys.splice(0, Math.max(roomIn(lane), 0))) this.#call(owner, key, addressee, lane)
    if (keys.length === 0) return
    this.#pages.set(owner, keys)
    lane.waiting.add(owner)
  }

  #call(owner: string, key: string, addressee: Addressee | undefined, lane: Lane): void {
    let isInLane = true
    const leaveLane = (): void => {
      if (isInLane) lane.calls--
      isInLane = false
      this.#passOn(lane)
    }
    const goOn = (): void => {
      lane.waiting.add(owner)
      leaveLane()
    }
    lane.calls++
    this.#lanes.set(lane.name, lane)
    this.#busy.add(key)
    this.#inBackground(key, async () => {
      try {
        await this.#attempt(key, addressee, lane, goOn)
        // Not after a failure to store the result, or the receiver would be called in a tight loop.
        if (isInLane) lane.waiting.add(owner)
      } finally {
        this.#busy.delete(key)
        leaveLane()
      }
    })
  }

  /** Offers a lane's free room to those who wait for it, in turn. */
  #passOn(lane: Lane): void {
    const [next] = lane.waiting
    if (next === undefined && lane.calls === 0 && this.#lanes.get(lane.name) === lane) this.#lanes.delete(lane.name)
    if (next === undefined || roomIn(lane) <= 0) return
    lane.waiting.delete(next)
    this.#inBackground(next, () => this.#startCalls(next).finally(() => this.#passOn(lane)))
  }

  /** `goOn` lets the next call begin while a plain success is still being stored. */
  async #attempt(key: string, addressee: Addressee | undefined, lane: Lane, goOn: () => void): Promise<void> {
    const { store, clock, due, drops } = this.#runtime
    const { signal } = this.#stopping
    const delivery = await this.#deliveries.read(key)
    const start = clock.now()
    if (!delivery || isPaused(lane.receiver, start)) return
    const { webhookId, owner, createdAt, attempts } = delivery
    const { longestWaitMs = 0, giveUpAfterMs = 0 } = addressee ?? {}
    const isWanted = addressee && !lane.receiver?.isGone && start <= createdAt + giveUpAfterMs
    const reply = isWanted
      ? await addressee.send(delivery, { clock, signal, agents: this.#agents })
      : notSent(addressee, lane.receiver)
    const { status, error, answer = null, retryAfterMs = 0, isFinal } = reply
    if (signal.aborted && status === null) return
    const now = clock.now()
    const before = lane.receiver
    const receiver = isWanted ? afterAnswer(before, reply, now) : before
    const wait = Math.max(Math.min(FIRST_WAIT_MS * 2 ** attempts, longestWaitMs), retryAfterMs)
    const isHopeless = isFinal || !isWanted || receiver?.isGone || now + wait > createdAt + giveUpAfterMs
    const mayRetry = error !== null && !isHopeless
    const nextAt = mayRetry ? Math.ceil(Math.max(now + wait, receiver?.pausedUntil ?? 0)) : undefined
    const attempt: Attempt = {
      ...{ webhookId, attempt: attempts + 1, time: isoTime(start) },
      outcome: error === null ? 'delivered' : mayRetry ? 'retrying' : 'failed',
      ...{ status, error, answer, durationMs: Math.max(now - start, 0), nextAttemptAt: timeOrNull(nextAt) },
    }
    const change = new Change()
    this.#deliveries.settle(change, key, delivery, attempt)
    if (nextAt !== undefined) this.#deliveries.plan(change, { ...delivery, attempts: attempts + 1 }, nextAt)
    this.attempted.emit(change, { delivery, addressee, attempt, isDown: isDown(receiver, reply) })
    const saves = Number(receiver !== before)
    if (saves) this.#receivers.save(change, lane.name, receiver)
    if (saves && receiver?.pausedUntil) due.add(change, { at: receiver.pausedUntil, kind: WEBHOOK_DUE, id: owner })
    lane.receiver = receiver
    lane.saving += saves
    if (error === null && !saves && !store.isBehind && this.#busy.size < MOST_UNSTORED) goOn()
    await store.commit(change).finally(() => {
      lane.saving -= saves
    })
    if (attempt.outcome === 'failed')
      drops.record('webhook_failed', { owner, webhookId }, `Gave up a webhook call. ${error}`)
    else if (isPaused(receiver, now) && before?.pausedUntil === undefined)
      drops.record('webhook_paused', { owner }, `Paused the calls to a webhook's receiver. ${error}`)
  }

  /** What fails stays stored, and the due index brings it up again. */
  #inBackground(key: string, task: () => Promise<void>): void {
    if (this.#stopping.signal.aborted) return
    this.#work.run(key, task).catch((err) => {
      if (!isRefusal(err)) this.#runtime.log.error({ err }, 'Could not make a webhook call; it will be tried again')
    })
  }
}
