import { DAY, HOUR } from '../../common/clock.js'
import { type Answer, type Call, post } from './post.js'
import type { Webhook } from './webhook.js'

/** Where the queue's messages of one owner go. */
export interface Addressee {
  /** Those with the same one share its pauses, and its calls at once. */
  lane: string
  /** Names it to a person, as a sentence begins. */
  title: string
  longestWaitMs: number
  giveUpAfterMs: number
  send(delivery: { webhookId: string; body: string }, call: Call): Promise<Answer>
  /** What a person should hear of a message that is given up. */
  summaryOf?(body: string): string | undefined
}

/** `owner` names the schedule or the reaction. */
export function addresseeOf(webhook: Webhook | undefined, owner: string): Addressee | undefined {
  if (!webhook) return undefined
  return {
    ...{ lane: webhook.url, title: `The webhook of ${owner}`, longestWaitMs: HOUR, giveUpAfterMs: DAY },
    send: (delivery, call) => post(webhook, delivery, call),
  }
}
