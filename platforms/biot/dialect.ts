import { isObject, type Json, type JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { type Dialect, failed, textOf, unreadable } from '../../router/dialects/dialect.js'

export const BIOT_UPDATES = '$aws/things/+/shadow/name/+/update'

/** The opaque string by which a device tells which command or session it means. */
export function contextOf(field: 'commandId' | 'sessionId', id: string): string {
  return Buffer.from(JSON.stringify({ [field]: id })).toString('base64')
}

export function idInContext(field: 'commandId' | 'sessionId', context: Json | undefined): string | undefined {
  try {
    return textOf(JSON.parse(Buffer.from(textOf(context) ?? '', 'base64').toString())[field])
  } catch {
    return undefined
  }
}

export function metadataIn(section: Json | undefined): JsonObject {
  return isObject(section) && isObject(section.metadata) ? section.metadata : {}
}

export function reportedIn(update: Json): Json | undefined {
  return isObject(update) && isObject(update.state) ? update.state.reported : undefined
}

export function shadowNameIn(topic: string): string {
  return topic.split('/')[5] ?? ''
}

/** `encode` gives the desired state of the named shadow `<type>`, which `shadowTransport` writes. */
export const biot: Dialect = {
  name: 'biot',
  topics: (id) => ({
    publish: [`${id}/from-device/measurement`, `${id}/from-device/status`],
    subscribe: [`${id}/to-device/status`],
  }),
  commandFilter: `${BIOT_UPDATES}/delta`,
  telemetryFilter: '+/from-device/status',
  answerFilters: [BIOT_UPDATES],

  commandTopic: (id, type) => `$aws/things/${id}/shadow/name/${type}/update/delta`,
  resultTopic: (id, type) => `$aws/things/${id}/shadow/name/${type}/update`,
  reservedKeys: () => undefined,
  encode: ({ commandId, payload }) => ({
    metadata: { context: contextOf('commandId', commandId), state: 'ACTIVE' },
    data: payload,
  }),

  decode(topic, body) {
    const reported = reportedIn(body)
    const { context, state, completionState, errorMessage } = metadataIn(reported)
    const commandId = idInContext('commandId', context)
    if (completionState === undefined || completionState === null) {
      return commandId && state !== 'IDLE'
        ? { commandId, answer: { kind: 'acknowledged', status: 'ACTIVE' } }
        : undefined
    }
    if (context && !commandId) return undefined
    const target = { commandId, channel: shadowNameIn(topic) }
    if (completionState === 'COMPLETED')
      return { ...target, answer: { kind: 'succeeded', status: completionState, data: reported } }
    if (completionState === 'ABORTED') return { ...target, answer: failed(completionState, reported, errorMessage) }
    throw unreadable(`"completionState" must be COMPLETED or ABORTED, not ${quote(completionState)}`)
  },
}
