import { setMaxListeners } from 'node:events'
import { DAY, HOUR, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { isoTime, timeOrNull } from '../../common/time.js'
import { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../persistence/runtime.js'
import { type Attempt, type Deliveries, type Delivery, WEBHOOK_DUE } from './deliveries.js'
import { type Answer, post } from './post.js'
import type { Webhook } from './webhook.js'

/** For one URL. Each has its own, so a receiver that hangs holds up no other. */
const CALLS_AT_ONCE = 8
const FIRST_WAIT_MS = 5 * SECOND
const LONGEST_WAIT_MS = HOUR
const GIVE_UP_AFTER_MS = DAY
/** While calls are under way an entry stays in the due index, so that they are made again after a crash. */
const WATCH_MS = 10 * SECOND

/** Gives the webhook that a schedule or a reaction has now, if the id is one of its kind. */
export type WebhookSource = (owner: string) => Webhook | undefined | Promise<Webhook | undefined>

interface Lane {
  name: string
  calls: number
  /** The owners that have more to send. */
  waiting: Set<string>
}

/** Makes the calls that are due. It works beside the due loop, which never waits for a receiver. */
export class WebhookSender {
  readonly sources: WebhookSource[] = []
  readonly #runtime: Runtime
  readonly #deliveries: Deliveries
  readonly #lanes = new Map<string, Lane>()
  /** The keys of the deliveries that are under way. */
  readonly #busy = new Set<string>()
  /** The owners for which a look at their deliveries is about to start. */
  readonly #woken = new Set<string>()
  readonly #work = new Turns()
  readonly #stopping = new AbortController()

  constructor(runtime: Runtime, deliveries: Deliveries) {
    this.#runtime = runtime
    this.#deliveries = deliveries
  }

  start(): void {
    setMaxListeners(0, this.#stopping.signal)
    this.#runtime.due.handlers.set(WEBHOOK_DUE, (entry) => this.#onDue(entry))
  }

  /** Calls under way are broken off, and made again after the next start. */
  stop(): Promise<void> {
    this.#stopping.abort()
    return this.#work.idle()
  }

  async #onDue(entry: Due): Promise<void> {
    const { store, due, clock } = this.#runtime
    const [owner = ''] = entry.id.split('/')
    const change = due.remove(new Change(), entry)
    const at = (Math.floor(clock.now() / WATCH_MS) + 1) * WATCH_MS
    if ((await this.#deliveries.due(owner, 1)).length > 0) due.add(change, { at, kind: WEBHOOK_DUE, id: owner })
    await store.commit(change)
    this.#wake(owner)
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
    const keys = await this.#deliveries.due(owner, 2 * CALLS_AT_ONCE)
    if (keys.length === 0) return
    const webhook = (await Promise.all(this.sources.map((source) => source(owner)))).find(Boolean)
    const name = webhook?.url ?? owner
    const lane = this.#lanes.get(name) ?? { name, calls: 0, waiting: new Set<string>() }
    for (const key of keys.filter((each) => !this.#busy.has(each))) {
      if (lane.calls >= CALLS_AT_ONCE) {
        lane.waiting.add(owner)
        return
      }
      lane.calls++
      this.#lanes.set(name, lane)
      this.#busy.add(key)
      this.#inBackground(key, async () => {
        try {
          await this.#attempt(key, webhook)
          // Not after a failure to store the result, or the receiver would be called in a tight loop.
          lane.waiting.add(owner)
        } finally {
          this.#busy.delete(key)
          lane.calls--
          this.#passOn(lane)
        }
      })
    }
  }

  /** Offers a lane's free room to those who wait for it, in turn. */
  #passOn(lane: Lane): void {
    const [next] = lane.waiting
    if (next === undefined && lane.calls === 0 && this.#lanes.get(lane.name) === lane) this.#lanes.delete(lane.name)
    if (next === undefined || lane.calls >= CALLS_AT_ONCE) return
    lane.waiting.delete(next)
    this.#inBackground(next, () => this.#startCalls(next).finally(() => this.#passOn(lane)))
  }

  async #attempt(key: string, webhook: Webhook | undefined): Promise<void> {
    const { store, clock, drops } = this.#runtime
    const { signal } = this.#stopping
    const delivery = await this.#deliveries.read(key)
    if (!delivery) return
    const { webhookId, owner, createdAt, attempts } = delivery
    const start = clock.now()
    const { status, error, retryAfterMs = 0 } = await this.#call(delivery, webhook)
    if (signal.aborted && status === null) return
    const wait = Math.min(Math.max(FIRST_WAIT_MS * 2 ** attempts, retryAfterMs), LONGEST_WAIT_MS)
    const mayRetry = error !== null && webhook && clock.now() + wait <= createdAt + GIVE_UP_AFTER_MS
    const nextAt = mayRetry ? Math.ceil(clock.now() + wait) : undefined
    const attempt: Attempt = {
      ...{ webhookId, attempt: attempts + 1, time: isoTime(start) },
      outcome: error === null ? 'delivered' : mayRetry ? 'retrying' : 'failed',
      ...{ status, error, durationMs: Math.max(clock.now() - start, 0), nextAttemptAt: timeOrNull(nextAt) },
    }
    const change = new Change()
    this.#deliveries.settle(change, key, delivery, attempt)
    if (nextAt !== undefined) this.#deliveries.plan(change, { ...delivery, attempts: attempts + 1 }, nextAt)
    await store.commit(change)
    if (attempt.outcome === 'failed')
      drops.record('webhook_failed', { owner, webhookId }, `Gave up a webhook call. ${error}`)
  }

  async #call(delivery: Delivery, webhook: Webhook | undefined): Promise<Answer> {
    const { clock } = this.#runtime
    if (!webhook) return { status: null, error: 'Not sent, since the webhook has been removed' }
    if (clock.now() > delivery.createdAt + GIVE_UP_AFTER_MS)
      return { status: null, error: 'Not sent, since it is over a day old' }
    return post(webhook, delivery, { clock, signal: this.#stopping.signal })
  }

  /** What fails stays stored, and the due index brings it up again. */
  #inBackground(key: string, task: () => Promise<void>): void {
    if (this.#stopping.signal.aborted) return
    this.#work.take(key, task).catch((err) => {
      if (!isRefusal(err)) this.#runtime.log.error({ err }, 'Could not make a webhook call; it will be tried again')
    })
  }
}
