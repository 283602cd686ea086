import { createHash } from 'node:crypto'
import { MINUTE, SECOND } from '../../common/clock.js'
import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'
import { purgeWhere } from '../../persistence/sweep.js'
import type { Answer } from './post.js'
import type { Webhook } from './webhook.js'

const RECEIVERS = 'webhook-receiver/'
const FAILURES_UNTIL_DOWN = 3
const FIRST_PAUSE_MS = 5 * SECOND
/** Short, since one message that always fails looks like a receiver that is down, and must not hold back the next. */
const LONGEST_PAUSE_MS = MINUTE
/** These refuse one message, and show that the receiver is at work. */
const ABOUT_THE_MESSAGE = [400, 413, 422]

/** What is known of a URL whose latest call failed. One that works has no record. */
export interface Receiver {
  /** In a row. */
  failures: number
  failedAt: number
  error: string
  /** Once it has passed, one call at a time finds out whether the receiver is back. */
  pausedUntil?: number | undefined
  isGone?: boolean | undefined
}

export function isPaused(receiver: Receiver | undefined, now: number): boolean {
  return (receiver?.pausedUntil ?? 0) > now
}

/** One that only asks for fewer calls is at work. */
export function isDown(receiver: Receiver | undefined, { status }: Answer): boolean {
  return (receiver?.failures ?? 0) >= FAILURES_UNTIL_DOWN * (status === 429 ? 3 : 1)
}

export function afterAnswer(before: Receiver | undefined, answer: Answer, now: number): Receiver | undefined {
  const { status, error, retryAfterMs = 0, isFinal } = answer
  if (isFinal) return undefined
  if (before?.isGone) return before
  if (error !== null && status === 410) return { failures: 1, failedAt: now, error, isGone: true }
  // The calls that were under way when a pause began neither end it nor count again.
  if (before && isPaused(before, now))
    return now + retryAfterMs > (before.pausedUntil ?? 0) ? { ...before, pausedUntil: now + retryAfterMs } : before
  if (error === null || ABOUT_THE_MESSAGE.includes(status ?? 0)) return undefined
  const failures = (before?.failures ?? 0) + 1
  const isBackingOff = failures >= FAILURES_UNTIL_DOWN || status === 429
  const backOff = Math.min(FIRST_PAUSE_MS * 2 ** Math.max(failures - FAILURES_UNTIL_DOWN, 0), LONGEST_PAUSE_MS)
  const pause = retryAfterMs || (isBackingOff ? backOff : 0)
  return { failures, failedAt: now, error, pausedUntil: pause > 0 ? now + pause : before?.pausedUntil }
}

/** A URL may be long, and a credential. */
function keyOf(url: string): string {
  return RECEIVERS + createHash('sha256').update(url).digest('hex')
}

/** Receivers in the store, so that a pause holds through a restart and on every node. */
export class Receivers {
  readonly #store: Store

  constructor(store: Store) {
    this.#store = store
  }

  async read(url: string): Promise<Receiver | undefined> {
    return (await this.#store.getJson<Receiver>(keyOf(url)))?.value
  }

  save(change: Change, url: string, receiver: Receiver | undefined): void {
    if (receiver) change.putJson(keyOf(url), receiver)
    else change.remove(keyOf(url))
  }

  /** A receiver that has answered 410 is called again once a request gives its webhook, or resumes it. */
  async revive(webhook: Webhook | undefined, request: { webhook?: object; status?: string }): Promise<void> {
    if (!webhook || !(request.webhook || request.status === 'active')) return
    if ((await this.read(webhook.url))?.isGone) await this.#store.commit(new Change().remove(keyOf(webhook.url)))
  }

  sweep(cutoff: number): Promise<void> {
    return purgeWhere<Receiver>(this.#store, under(RECEIVERS), ({ failedAt }) => failedAt < cutoff)
  }
}
