import type { AvailabilityTopic, Control } from '../../access/description.js'
import { Refusal } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Firmware } from '../../router/described/firmware.js'
import { wired } from './exposes.js'

const EXAMPLE = 'zigbee2mqtt/Bed 3/valve'
const SWITCH = /^state(_(l\d+|\d+|left|center|right|top|bottom))?$/
/** It says that it is online before it obeys, and then sends every state from its cache, which may be minutes old. */
const START_SECONDS = 3
/** Zigbee counts it in tenths of a second, in 16 bits. */
const LONGEST_ON_TIME = 6553

/** The gateway's will is the only one. A device's own availability is off by default. */
export function availabilityOf(base: string, topic: string): AvailabilityTopic[] {
  const words = { field: 'state', online: 'online', offline: 'offline' }
  return [
    { topic: `${base}/bridge/state`, ...words, settleSeconds: START_SECONDS },
    { topic: `${topic}/availability`, ...words, optional: true },
  ]
}

/** For a device that the gateway has not described. */
function controlNamed(name: string, topic: string): Control | undefined {
  if (SWITCH.test(name)) return { type: 'switch', ...wired(topic, name), on: 'ON', off: 'OFF' }
  if (name === 'brightness') return { type: 'number', ...wired(topic, name), min: 0, max: 254, actsOn: 'state' }
  return undefined
}

export const zigbee2mqtt: Firmware = {
  name: 'zigbee2mqtt',
  exampleTopic: EXAMPLE,
  repeatsValues: { volatile: ['linkquality', 'last_seen', 'elapsed'] },

  describe({ topic }) {
    const [base = '', name] = topic.split('/')
    if (!name) {
      const message = `"topic" must be the base topic and the device's name, such as ${quote(EXAMPLE)}, not ${quote(topic)}`
      throw new Refusal('invalid_request', message, { field: 'topic' })
    }
    return { commandTopics: [`${topic}/set/#`], reportTopics: [topic], availability: availabilityOf(base, topic) }
  },

  controlNamed: (name, { topic }) => controlNamed(name, topic),

  read({ topic, body }, device) {
    if (topic !== device.topic || !isObject(body)) return undefined
    if (device.isComplete) return { fields: body }
    const controls = Object.entries(body).flatMap(([name, value]) => {
      const control = controlNamed(name, topic)
      return control && (control.type !== 'switch' || value === 'ON' || value === 'OFF') ? [[name, control]] : []
    })
    return { fields: body, learned: { controls: Object.fromEntries(controls) } }
  },

  // Beside the plain command, since a device that has no timer does not switch for this one.
  withTimer(message, { name, isOn, seconds = Number.POSITIVE_INFINITY }) {
    if (
      name !== 'state' ||
      !isOn ||
      seconds > LONGEST_ON_TIME ||
      !isObject(message.body) ||
      message.body.state !== 'ON'
    )
      return undefined
    return [message, { topic: message.topic, body: { state: 'ON', on_time: Math.ceil(seconds) } }]
  },

  // It costs a radio message, so only for what switches, and only once. The gateway sends its cache when it starts.
  ask({ topic, controls }, occasion) {
    const switches = Object.entries(controls).filter(
      ([name, { type, stateTopic }]) => SWITCH.test(name) && type === 'switch' && stateTopic === topic,
    )
    if (occasion === 'back' || switches.length === 0) return []
    return [{ topic: `${topic}/get`, body: Object.fromEntries(switches.map(([name]) => [name, ''])) }]
  },
}
