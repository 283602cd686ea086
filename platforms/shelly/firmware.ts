import { Refusal } from '../../common/errors.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { ID_PREFIX } from '../../router/commands/command-keys.js'
import type { Firmware, FirmwareAnswer, Incoming, Meaning, Outgoing } from '../../router/described/firmware.js'
import { textOf } from '../../router/dialects/dialect.js'
import { objectIn } from '../announcements.js'
import { controlNamed, controlsIn, fieldsIn, readingsOf, request, sourceOf } from './components.js'

/** The ids of the server's own questions. That about one component has its key behind a slash. */
export const [STATUS, INFO] = ['status', 'info']

export function question(prefix: string, id: string, method: string, params?: JsonObject): Outgoing {
  return { topic: `${prefix}/rpc`, body: request(prefix, id, method, params) }
}

export const shelly: Firmware = {
  name: 'shelly',
  exampleTopic: 'shellypro2-a8032ab1',
  answersRequests: true,
  describe: ({ topic }) => ({
    commandTopics: [`${topic}/rpc`, `${topic}/command/#`],
    reportTopics: [`${topic}/events/rpc`, `${topic}/status/#`, `${sourceOf(topic)}/rpc`],
    availability: [{ topic: `${topic}/online`, online: true, offline: false }],
  }),
  controlNamed: (name, { topic }) => controlNamed(name, topic),
  read: (message, { topic }) => read(message, topic),

  native({ commandId, type, payload }, { topic }) {
    if (!/^\w+\.\w+$/.test(type))
      throw new Refusal(
        'invalid_request',
        `"type" must be set, or a Shelly method such as Switch.Toggle, not ${quote(type)}`,
        { field: 'type' },
      )
    return {
      ...question(topic, commandId, type, payload),
      isOnce: /\.(toggle|trigger)$/i.test(type) || 'rel' in payload || 'offset' in payload,
    }
  },

  ask: ({ topic }) => [question(topic, STATUS, 'Shelly.GetStatus')],

  // A request without one ends the timer by itself.
  withTimer({ topic, body }, { seconds }) {
    if (seconds === undefined || !isObject(body) || !/^(Switch|Light|RGBW?|CCT)\.Set$/.test(String(body.method)))
      return undefined
    return [{ topic, body: { ...body, params: { ...objectIn(body.params), toggle_after: seconds } } }]
  },

  // A cover that is there already takes the request, and has nothing to tell.
  askAfter(control, { topic }) {
    const index = /^cover(\d+)/.exec(control)?.[1]
    return index ? [question(topic, `${STATUS}/cover:${index}`, 'Cover.GetStatus', { id: Number(index) })] : []
  },

  rights: ({ topic }) => ({
    publish: [`${topic}/#`, 'shellies/announce'],
    subscribe: [`${topic}/#`, 'shellies/command'],
  }),
}

function read({ topic, body }: Incoming, prefix: string): Meaning | undefined {
  if (!isObject(body) || !topic.startsWith(`${prefix}/`)) return undefined
  const told = (status: JsonObject, isComplete?: boolean): Meaning => {
    const fields = fieldsIn(status)
    return {
      report: { topic: `${prefix}/events/rpc`, body: { params: status } },
      fields,
      learned: {
        controls: controlsIn(status, prefix),
        readings: readingsOf(fields),
        isComplete: isComplete || undefined,
      },
    }
  }
  const rest = topic.slice(prefix.length + 1)
  if (rest === 'events/rpc')
    return body.method === 'NotifyEvent' ? undefined : told(objectIn(body.params), body.method === 'NotifyFullStatus')
  if (rest === 'status') return told(body, true)
  if (rest.startsWith('status/')) return told({ [rest.slice('status/'.length)]: body })
  const id = topic === `${sourceOf(prefix)}/rpc` ? textOf(body.id) : undefined
  if (id?.startsWith(ID_PREFIX)) return { answer: answerIn(id, body) }
  if (!isObject(body.result) || !id?.startsWith(STATUS)) return undefined
  return id === STATUS ? told(body.result, true) : told({ [id.slice(STATUS.length + 1)]: body.result })
}

function answerIn(requestId: string, { result, error }: JsonObject): FirmwareAnswer | undefined {
  if (error === undefined || error === null)
    return result === undefined ? undefined : { requestId, data: objectIn(result) }
  return { requestId, error: textOf(objectIn(error).message) ?? JSON.stringify(error), data: objectIn(error) }
}
