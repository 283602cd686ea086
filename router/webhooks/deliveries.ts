import { type Actor, isAdmin } from '../../access/actors.js'
import { Refusal } from '../../common/errors.js'
import { timeKey, timeOfKey } from '../../common/ids.js'
import type { Page, PageRequest } from '../../common/paging.js'
import type { Entry } from '../../persistence/backend.js'
import { ANY_VERSION, type Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { listPage } from '../../persistence/listing.js'
import { jsonOf } from '../../persistence/store.js'
import { namesUnder, trim } from '../../persistence/sweep.js'
import type { Runtime } from '../../runtime/runtime.js'

export const WEBHOOK_DUE = 'webhook'
/** `<owner>/<time of the next attempt>/<webhook id>`. An owner is the id of a schedule, a reaction or a channel. */
const WAITING = 'webhook-waiting/'
const COUNTS = 'webhook-count/'
const ATTEMPTS = 'webhook-attempt/'
/** For one owner. */
const ATTEMPTS_KEPT = 1000

export interface Delivery {
  webhookId: string
  owner: string
  body: string
  createdAt: number
  attempts: number
}

export interface Attempt {
  webhookId: string
  /** Counts from 1. */
  attempt: number
  time: string
  outcome: 'delivered' | 'retrying' | 'failed'
  status: number | null
  error: string | null
  /** The start of the receiver's body. Attempts from before format 3 have none. */
  answer?: string | null
  durationMs: number
  nextAttemptAt: string | null
}

/** Webhook calls that are still to be made, and the attempts so far. */
export class Deliveries {
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** Throws, and leaves the change as it was, if too much waits for this owner's receiver. */
  async stage(change: Change, owner: string, body: string): Promise<string> {
    const { store, limits } = this.#runtime
    const keys = [`${COUNTS}${owner}/messages`, `${COUNTS}${owner}/bytes`]
    const stored = await Promise.all(keys.map((key) => store.counter(key)))
    // Firings share a change.
    const [messages = 0, bytes = 0] = keys.map((key, index) =>
      change.writes.reduce((sum, write) => sum + (write.key === key ? (write.add ?? 0) : 0), stored[index] ?? 0),
    )
    const hasTooMany = messages >= limits.maxQueuedMessages
    if (hasTooMany || bytes + Buffer.byteLength(body) > limits.maxQueuedBytes) {
      const setting = hasTooMany ? 'SIGNALBOX_MAX_QUEUED_MESSAGES' : 'SIGNALBOX_MAX_QUEUED_BYTES'
      throw new Refusal(
        'too_large',
        `There is no room for another call to wait for the webhook's receiver (${setting})`,
      )
    }
    return this.add(change, owner, body)
  }

  /** With no regard to the limits, for an owner that keeps its own. */
  add(change: Change, owner: string, body: string): string {
    const { ids, clock } = this.#runtime
    const delivery = { webhookId: `msg_${ids.next()}`, owner, body, createdAt: clock.now(), attempts: 0 }
    this.plan(change, delivery, delivery.createdAt)
    return delivery.webhookId
  }

  plan(change: Change, delivery: Delivery, at: number): void {
    const { owner, webhookId } = delivery
    this.#count(change.putJson(`${WAITING}${owner}/${timeKey(at)}/${webhookId}`, delivery), delivery, 1)
    this.#runtime.due.add(change, { at, kind: WEBHOOK_DUE, id: `${owner}/${webhookId}` })
  }

  /** The keys of those whose time has come, the longest overdue first. */
  async due(owner: string, limit: number): Promise<string[]> {
    const { store, clock } = this.#runtime
    const entries = await store.list({ ...under(`${WAITING}${owner}/`), limit, keysOnly: true })
    return entries.map(({ key }) => key).filter((key) => timeOfKey(key.split('/')[2] as string) <= clock.now())
  }

  async hasWaiting(owner: string): Promise<boolean> {
    return (await this.#runtime.store.counter(`${COUNTS}${owner}/messages`)) > 0
  }

  async read(key: string): Promise<Delivery | undefined> {
    return (await this.#runtime.store.getJson<Delivery>(key))?.value
  }

  /** The change fails if another node has made this attempt too, and was first. */
  settle(change: Change, key: string, delivery: Delivery, attempt: Attempt): void {
    this.#count(change.remove(key, ANY_VERSION), delivery, -1)
    change.putJson(`${ATTEMPTS}${delivery.owner}/${this.#runtime.ids.next()}`, attempt)
  }

  /** What a server within the network says is for admins alone. */
  attempts(reader: Actor, owner: string, page: PageRequest): Promise<Page<Attempt>> {
    const read = (entry: Entry): Attempt => {
      const attempt = jsonOf<Attempt>(entry)
      return { ...attempt, answer: (isAdmin(reader) && attempt.answer) || null }
    }
    return listPage(this.#runtime.store, { span: under(`${ATTEMPTS}${owner}/`), read }, page)
  }

  async latestAttempt(owner: string): Promise<Attempt | undefined> {
    const [latest] = await this.#runtime.store.list({ ...under(`${ATTEMPTS}${owner}/`), reverse: true, limit: 1 })
    return latest && jsonOf<Attempt>(latest)
  }

  async sweep(cutoff: number): Promise<void> {
    const { store } = this.#runtime
    for await (const owner of namesUnder(store, ATTEMPTS)) {
      await trim(store, `${ATTEMPTS}${owner}/`, `${ATTEMPTS}${owner}/${timeKey(cutoff)}`, ATTEMPTS_KEPT)
    }
  }

  #count(change: Change, { owner, body }: Delivery, sign: 1 | -1): void {
    change.add(`${COUNTS}${owner}/messages`, sign).add(`${COUNTS}${owner}/bytes`, sign * Buffer.byteLength(body))
  }
}
