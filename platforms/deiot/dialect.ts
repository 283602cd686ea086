import { isObject, type Json } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Answer } from '../../router/commands/lifecycle.js'
import { type Dialect, failed, objectOf, textOf, unreadable } from '../../router/dialects/dialect.js'

function answerOf(status: Json | undefined, data: Json | undefined): Answer {
  if (status === 'received') return { kind: 'acknowledged', status }
  if (status === 'in_progress') return { kind: 'progressed', status, data }
  if (status === 'success') return { kind: 'succeeded', status, data }
  if (status === 'error')
    return isObject(data) ? failed(status, data, data.error, data.message) : failed(status, data, data)
  throw unreadable(`"status" must be received, in_progress, success or error, not ${quote(status)}`)
}

export function deiot(workspace: string): Dialect {
  const devices = `${workspace}/devices`
  return {
    name: 'deiot',
    topics: (id) => ({ publish: [`${devices}/${id}/#`], subscribe: [`${devices}/${id}/#`] }),
    commandFilter: `${devices}/+/commands/+`,
    telemetryFilter: `${devices}/+/telemetry/#`,
    answerFilters: [`${devices}/+/commands/ack`, `${devices}/+/commands/response`],
    answersLoop: true,

    commandTopic: (id, type) => `${devices}/${id}/commands/${type}`,
    resultTopic: (id) => `${devices}/${id}/commands/response`,
    reservedKeys: () => ['commandId'],
    encode: ({ payload, commandId }) => ({ ...payload, commandId }),
    typeOf: (topic) => topic.split('/').at(-1),

    decode(_topic, body, correlated) {
      const { commandId, status, data } = objectOf(body)
      if (!textOf(commandId) && !correlated) throw unreadable('It has no "commandId"')
      return { commandId: textOf(commandId) || undefined, answer: answerOf(status, data) }
    },
  }
}
