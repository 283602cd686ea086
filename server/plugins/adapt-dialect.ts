import { messageOf, Refusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { printable, shorten } from '../../common/text.js'
import type { Command } from '../../router/commands/command.js'
import type { Answer } from '../../router/commands/lifecycle.js'
import { type Dialect, failed, type Reply, unreadable } from '../../router/dialects/dialect.js'
import { recordOf, topicsIn } from '../../router/dialects/missing.js'
import { checkDialect, commandTopicOf, describe, resultTopicOf } from './check-dialect.js'
import type { DialectCommand, Answer as PluginAnswer, Dialect as PluginDialect } from './types.js'

const KINDS = ['acknowledged', 'progressed', 'succeeded', 'failed']

/** A plugin's dialect as the router needs it: whatever it throws or returns costs one command or message at most. */
export function adaptDialect(given: unknown): Dialect {
  checkDialect(given)
  const { name, commandFilter, telemetryFilter, answersLoop, resumeDelayMs } = given
  const answerFilters = [...given.answerFilters]
  const record = recordOf({ name, commandFilter, answerFilters, topics: (id) => given.topics(id) })

  const refusing = <Result>(work: () => Result): Result => {
    try {
      return work()
    } catch (error) {
      throw new Refusal('invalid_payload', `The ${name} dialect cannot send this command: ${causeOf(error)}`)
    }
  }
  const encode = (command: DialectCommand, now: number): JsonObject =>
    refusing(() => {
      const body: unknown = given.encode(viewOf(command), now)
      if (isObject(body) && !(body instanceof Promise) && !ArrayBuffer.isView(body)) return asJson(body) as JsonObject
      throw new Error(`"encode" must give a JSON object, not ${describe(body)}`)
    })
  const isText = 'payloads' in given && given.payloads === 'text'
  const encodeText = (command: DialectCommand, now: number): string =>
    refusing(() => {
      const body: unknown = given.encode(viewOf(command), now)
      if (typeof body === 'string') return body
      throw new Error(`"encode" must give text, not ${describe(body)}`)
    })

  return {
    ...(isText && { encodeText }),
    ...{ name, commandFilter, answerFilters, telemetryFilter, answersLoop, resumeDelayMs, encode },
    topics: (id) => topicsIn(record, id),
    // The router also asks with no type, to learn whether a connection listens at all.
    commandTopic: (id, type) => orElse(() => commandTopicOf(given, id, type || 'any'), ''),
    resultTopic: (id, type, commandId) => orElse(() => resultTopicOf(given, id, type, commandId), undefined),
    reservedKeys: (type) => refusing(() => given.reservedKeys?.(type)?.slice()),
    checkType: (type) => refusing(() => given.checkType?.(type)),
    typeOf: (topic, payload) => orElse(() => given.typeOf?.(topic, structuredClone(payload)), undefined),

    // A trial, so that the sender hears of a fault that would otherwise show only when the device connects.
    checkCommand(deviceId, type, payload) {
      refusing(() => commandTopicOf(given, deviceId, type))
      refusing(() => resultTopicOf(given, deviceId, type, 'cmd_trial'))
      const tryOut = isText ? encodeText : encode
      tryOut({ commandId: 'cmd_trial', deviceId, type, payload, status: 'queued' }, Date.now())
    },

    decode(topic, body, correlated) {
      try {
        // Those who only ask whether a message is an answer have read it as JSON, if it is that.
        const message = isText && typeof body !== 'string' ? JSON.stringify(body) : body
        return replyOf(given.decode(topic, message, correlated), correlated)
      } catch (error) {
        throw unreadable(causeOf(error))
      }
    },
  }
}

function replyOf(reply: ReturnType<PluginDialect['decode']> | null, correlated?: string): Reply | undefined {
  if (reply === undefined || reply === null) return undefined
  const { commandId, pick, answer } = reply
  if (!KINDS.includes(answer?.kind))
    throw new Error(`"decode" must give an "answer" whose "kind" is one of ${KINDS.join(', ')}, not ${describe(reply)}`)
  if (typeof commandId === 'string' && commandId) return { commandId, answer: answerOf(answer) }
  if (correlated) return { answer: answerOf(answer) }
  if (typeof pick !== 'function') throw new Error('It names no command: "decode" gave no "commandId" and no "pick"')
  return {
    answer: answerOf(answer),
    pick(candidates) {
      const picked = orElse(() => pick.call(reply, candidates.map(viewOf)), undefined)
      return candidates.find((command) => command.commandId === picked?.commandId)
    },
  }
}

function answerOf({ kind, status: word, data: given, failure }: PluginAnswer): Answer {
  const status = shorten(String(word ?? kind))
  const data = given === undefined ? undefined : asJson(given)
  if (kind !== 'failed') return { kind, status, data }
  const answer = failed(failure?.code === 'rejected' ? 'rejected' : status, data, failure?.message, data)
  return { ...answer, status }
}

/** A copy, since the router's own is shared and never changed in place. */
function viewOf({ commandId, deviceId, type, payload, status }: Command | DialectCommand): DialectCommand {
  return { commandId, deviceId, type, status, payload: structuredClone(payload) }
}

/** Leaves out `undefined`, and throws at what could not be stored. */
function asJson(value: unknown): Json {
  return JSON.parse(JSON.stringify(value))
}

function causeOf(error: unknown): string {
  return printable(shorten(messageOf(error), 500))
}

function orElse<Result>(work: () => Result, fallback: Result): Result {
  try {
    return work()
  } catch {
    return fallback
  }
}
