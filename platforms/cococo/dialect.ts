import { isObject, type JsonObject } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import { type Command, hasAnswered } from '../../router/commands/command.js'
import type { Answer } from '../../router/commands/lifecycle.js'
import { type Dialect, failed, textOf, unreadable } from '../../router/dialects/dialect.js'

function wireType(type: string): string {
  return type === 'config' || type === 'control' ? type : 'command'
}

function bodyOf({ type, payload }: Command): JsonObject {
  if (type === 'config') return { type, settings: payload }
  if (type === 'control') return { type, ...payload }
  return { type: 'command', action: type, parameters: payload }
}

function answerOf(status: string, body: JsonObject): Answer {
  if (status === 'accepted') return { kind: 'acknowledged', status }
  if (status === 'executing') return { kind: 'progressed', status, data: body }
  const hasFailed =
    ['failed', 'rejected', 'timeout'].includes(status) || (status !== 'completed' && Boolean(body.error))
  return hasFailed ? failed(status, body, body.error, body.message) : { kind: 'succeeded', status, data: body }
}

export const cococo: Dialect = {
  name: 'cococo',
  topics: (id) => ({ publish: [`d/${id}/#`], subscribe: [`d/${id}/#`] }),
  commandFilter: 'd/+/i',
  telemetryFilter: 'd/+/s',
  answerFilters: ['d/+/s'],

  commandTopic: (id) => `d/${id}/i`,
  resultTopic: (id) => `d/${id}/s`,
  reservedKeys: (type) => (type === 'control' ? ['type', 'commandId', 'timestamp'] : undefined),
  encode: (command, now) => ({ ...bodyOf(command), commandId: command.commandId, timestamp: isoTime(now) }),
  typeOf: (_topic, { action, type }) => action ?? type,

  decode(_topic, body, correlated) {
    if (!isObject(body)) return undefined
    const status = textOf(body.status)
    if (body.command_type === undefined && !(correlated && status)) return undefined
    if (!status) throw unreadable('It has "command_type" but no "status"')
    const pick = (candidates: Command[]): Command | undefined => {
      const isFirstAnswer = status === 'accepted' || status === 'rejected'
      return candidates.find(
        (command) =>
          [command.type, wireType(command.type)].includes(body.command_type as string) &&
          !(isFirstAnswer && hasAnswered(command)),
      )
    }
    return { commandId: textOf(body.commandId), pick, answer: answerOf(status, body) }
  },
}
