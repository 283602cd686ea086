import type { TopicLists } from '../../access/principals.js'
import { isRefusal, messageOf, Refusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { quote, shorten } from '../../common/text.js'
import type { Command } from '../commands/command.js'
import type { Answer } from '../commands/lifecycle.js'
import type { Fetching } from './fetching.js'
import type { Transport } from './transport.js'

/** An answer, and which command it is for. */
export interface Reply {
  answer: Answer
  commandId?: string | undefined
  /** For an answer without an id: picks from the device's open commands that have been sent, oldest first. */
  pick?(candidates: Command[]): Command | undefined
  /** For an answer without an id: it is for the command that the dialect's transport holds in this channel. */
  channel?: string
}

/** How one platform's firmware talks. In a filter, the first `+` stands for the device's id. */
export interface Dialect {
  name: string
  /** What a device may use beside its shadows. */
  topics(id: string): TopicLists
  commandFilter: string
  telemetryFilter?: string | undefined
  answerFilters: string[]

  commandTopic(deviceId: string, type: string): string
  /** Where a command's result is taken, which an MQTT 5 device is given as the Response Topic. */
  resultTopic(deviceId: string, type: string, commandId: string): string | undefined
  /** The keys that a payload may not have, since they would share an object with the dialect's own. */
  reservedKeys(type: string): readonly string[] | undefined
  /** Refuses a type that has no form in this dialect. */
  checkType?(type: string): void
  encode(command: Command, now: number): JsonObject
  /** For a dialect whose messages are text. It takes the place of `encode`, and `decode` is given the text. */
  encodeText?(command: Command, now: number): string
  /**
   * `undefined` for a message that is no answer. Throws `unreadable` for one that should be. `correlated` is the command
   * that the message's Correlation Data names, which a reply with no `commandId` is then for.
   */
  decode(topic: string, body: Json, correlated?: string): Reply | undefined

  /** Refuses a command that `encode` or `commandTopic` would fail on. */
  checkCommand?(deviceId: string, type: string, payload: JsonObject): void
  /** For commands that do not travel as plain messages. */
  transport?: Transport
  /** For devices that fetch their commands. `decode` then only tells which command a message is about. */
  fetching?: Fetching
  /** It stands in for a dialect whose plugin is not loaded. */
  isMissing?: boolean
  /** Devices would answer their own answers, so they must never be sent them. */
  answersLoop?: boolean
  /** How long a resumed session must have been connected before its old subscriptions count. */
  resumeDelayMs?: number
  /** The type to record for a message on a command topic that was not made here. */
  typeOf?(topic: string, payload: JsonObject): Json | undefined
}

export function deviceIdIn(topic: string, filter: string): string {
  // Up to the wildcard, a topic that matches is the same text as its filter.
  const start = filter.indexOf('+')
  const end = topic.indexOf('/', start)
  return topic.slice(start, end === -1 ? undefined : end)
}

export function unreadable(cause: string): Refusal {
  return new Refusal('invalid_request', cause)
}

/** For what reading a device's message has thrown. Whatever that is, it costs the one message and no connection. */
export function refusalOf(error: unknown): Refusal {
  return isRefusal(error) ? error : unreadable(`It is not of the form that is expected: ${shorten(messageOf(error))}`)
}

export function objectOf(body: Json | undefined): JsonObject {
  if (!isObject(body)) throw unreadable(`It must be a JSON object, not ${quote(body)}`)
  return body
}

export function textOf(value: Json | undefined): string | undefined {
  return typeof value === 'string' ? value : undefined
}

/** A failed answer whose message is the first of the device's explanations that it gave. */
export function failed(status: string, data: Json | undefined, ...explanations: (Json | undefined)[]): Answer {
  const given = explanations.find((each) => each !== undefined && each !== null && each !== '')
  const message =
    typeof given === 'string'
      ? given
      : given === undefined
        ? `The device answered ${quote(status)}`
        : JSON.stringify(given)
  const code = status === 'rejected' ? 'rejected' : 'device_error'
  return { kind: 'failed', status, data, failure: { code, message: shorten(message, 1000) } }
}
