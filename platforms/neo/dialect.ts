import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { type Json, type JsonObject, parseJson } from '../../common/json.js'
import { type Dialect, failed, objectOf, textOf, unreadable } from '../../router/dialects/dialect.js'

const MAX_INNER_DEPTH = 32

/** The original Python device encodes its JSON twice. */
export function neoObject(body: Json): JsonObject {
  return objectOf(typeof body === 'string' ? parseJson(Buffer.from(body), MAX_INNER_DEPTH) : body)
}

function resultTopic(id: string, _type: string, commandId: string): string {
  return `cmd/neo/${id}/res/${commandId}`
}

export const neo: Dialect = {
  name: 'neo',
  topics: (id) => ({
    publish: [`cmd/neo/${id}/res/#`, `dt/neo/operations/${id}/res/#`, 'dt/neo/heartbeat/res', `dt/neo/${id}/telemetry`],
    subscribe: [`cmd/neo/${id}/#`, `dt/neo/operations/${id}/#`, 'dt/neo/heartbeat/req'],
  }),
  commandFilter: 'cmd/neo/+/req',
  telemetryFilter: 'dt/neo/+/telemetry',
  answerFilters: ['cmd/neo/+/res/#'],
  // On a resumed session that device acknowledges and discards what comes before its new SUBSCRIBE.
  resumeDelayMs: 5 * SECOND,

  commandTopic: (id) => `cmd/neo/${id}/req`,
  resultTopic,
  reservedKeys: () => undefined,
  typeOf: (_topic, { module, subCommand }) => [module, subCommand].filter(textOf).join('.'),

  checkType(type) {
    if (type.split('.').includes(''))
      throw new Refusal('invalid_request', 'For a neo device, "type" is <module> or <module>.<subCommand>', {
        field: 'type',
      })
  },

  encode({ type, payload, commandId, deviceId, options: { then }, timed }, now) {
    const message = { ...operationOf(type, payload), commandId, responseTopic: resultTopic(deviceId, type, commandId) }
    if (!then || timed?.endsAt === undefined) return message
    // For the agent's own timer.
    return {
      ...message,
      followUp: { ...operationOf(then.type, then.payload), afterMs: Math.max(timed.endsAt - now, 1) },
    }
  },

  decode(topic, body) {
    const data = neoObject(body)
    if (data.commandResponse === undefined) throw unreadable('It has no "commandResponse"')
    // On the bare `res`, only Correlation Data can make it the answer to a tracked command.
    const commandId = topic.split('/')[4]
    if (data.commandResponse !== null) return { commandId, answer: { kind: 'succeeded', status: 'success', data } }
    return { commandId, answer: failed('error', data, data.error, 'The device reported a failure') }
  },
}

function operationOf(type: string, options: JsonObject): JsonObject {
  const [module = '', ...rest] = type.split('.')
  return rest.length > 0 ? { module, subCommand: rest.join('.'), options } : { module, options }
}
