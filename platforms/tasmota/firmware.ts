import type { Control } from '../../access/description.js'
import { Refusal } from '../../common/errors.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Command } from '../../router/commands/command.js'
import type { Described, Firmware, FirmwareAnswer, Incoming, Meaning } from '../../router/described/firmware.js'
import { textOf } from '../../router/dialects/dialect.js'
import { objectIn } from '../announcements.js'
import { controlNamed, readingsIn } from './controls.js'
import { rootsIn, rootsOf, topicsOf } from './topics.js'

const POWER = /^POWER\d*$/
/** Each is a step from where the device is, or holds other commands. */
const RELATIVE_VALUE = /^(toggle|blink|[+-]\d*$)/i
const RELATIVE_COMMAND = /^(backlog\d?|json|event|publish\d?|(shuttert?(toggle|stop.+|change)|irsend|rfsend|rfkey).*)$/i
/** These answer under other names than their own. */
const ANSWER_KEYS: Record<string, string> = { state: 'uptimesec', template: 'gpio', timedpower: 'power' }
const SENSOR_STATUSES = [8, 10]

export const tasmota: Firmware = {
  name: 'tasmota',
  exampleTopic: 'pump',
  describe: ({ topic }) => topicsOf(rootsOf(topic)),
  controlNamed: (name, device) => controlNamed(name, rootsIn(device)),
  read,

  native({ type, payload: { value = '', ...rest } }, device) {
    if (!/^[A-Za-z][A-Za-z0-9]*$/.test(type))
      throw new Refusal(
        'invalid_request',
        `"type" must be set, or a Tasmota command such as Status, not ${quote(type)}`,
        { field: 'type' },
      )
    const [stray] = Object.keys(rest)
    if (stray !== undefined)
      throw new Refusal('invalid_payload', `A Tasmota command takes its parameter as "value", and no ${quote(stray)}`, {
        field: stray,
      })
    const body = typeof value === 'string' ? value : JSON.stringify(value)
    const isToggle = /^power\d*$/i.test(type)
      ? /^\s*[23]\s*$/.test(body)
      : /^timedpower/i.test(type) && /,\s*(toggle|2)/i.test(body)
    return {
      topic: rootsIn(device).cmnd + type,
      body,
      isOnce: isToggle || RELATIVE_VALUE.test(body.trim()) || RELATIVE_COMMAND.test(type),
      isUnanswered: /^(backlog\d?|json|publish\d?)$/i.test(type),
    }
  },

  // Beside the plain command, since firmware before 13.4 has no TimedPower. A plain one leaves the timer running.
  withTimer(message, { isOn, seconds }) {
    const topic = message.topic.replace(/POWER(\d+)$/i, 'TimedPower$1')
    const ms = Math.ceil((seconds ?? 0) * 1000)
    if (topic === message.topic || ms >= 2 ** 31) return undefined
    return [message, { topic, body: seconds === undefined ? '' : `${ms},${Number(isOn)}` }]
  },

  // By default it retains nothing, and reports every five minutes. A relay may have been switched while it was away.
  ask(device, occasion) {
    const { cmnd } = rootsIn(device)
    const questions = [
      { topic: `${cmnd}STATE`, body: '' },
      { topic: `${cmnd}STATUS`, body: '10' },
    ]
    return occasion === 'added' ? questions : questions.slice(0, 1)
  },

  rights(device) {
    const { cmnd, stat, tele } = rootsIn(device)
    const mac = device.device.described?.key?.split(':')[1]
    return {
      publish: [`${stat}#`, `${tele}#`, `${cmnd}POWER`, `tasmota/discovery/${mac ?? '+'}/+`],
      subscribe: ['cmnd/tasmotas/#', ...(mac ? [`cmnd/DVES_${mac.slice(-6)}_fb/#`] : [])],
    }
  },
}

function read({ topic, body }: Incoming, device: Described): Meaning | undefined {
  const roots = rootsIn(device)
  const leaf = topic.slice(topic.lastIndexOf('/') + 1)
  const isAnswer = topic === roots.stat + leaf && !(roots.stat === roots.tele && ['STATE', 'SENSOR'].includes(leaf))
  if (!isAnswer && topic !== roots.tele + leaf) return undefined
  if (!isObject(body) && !(isAnswer && POWER.test(leaf) && body !== null)) return undefined
  const whole = isObject(body) ? body : { [leaf]: body }
  const sensors = leaf === 'SENSOR' && !isAnswer ? whole : objectIn(whole.StatusSNS)
  // With one relay, it leaves the number out.
  const { POWER: only, ...told } = { ...whole, ...objectIn(whole.StatusSTS), ...sensors }
  const all: JsonObject = only === undefined ? told : { POWER1: only, ...told }
  const isState = 'UptimeSec' in all || (leaf === 'STATE' && !isAnswer)
  const controls = controlsIn(all, device)
  const isControl = (key: string): boolean => Object.hasOwn(controls, key.toLowerCase()) && !isObject(all[key])
  const fields = Object.entries(
    isState ? { ...(isObject(whole.StatusSTS) ? whole.StatusSTS : whole), ...sensors } : sensors,
  )
  return {
    report: { topic: `${roots.stat}RESULT`, body: all },
    fields: Object.fromEntries(fields.filter(([key]) => key !== 'POWER' && !isControl(key))),
    learned: { controls, readings: readingsIn(sensors), isComplete: isState || undefined },
    answer: isAnswer && isObject(body) ? answerIn(body) : undefined,
  }
}

function controlsIn(report: JsonObject, device: Described): Record<string, Control> {
  const roots = rootsIn(device)
  return Object.fromEntries(
    Object.keys(report).flatMap((key) => {
      const control = controlNamed(key.toLowerCase(), roots)
      return control ? [[key.toLowerCase(), control]] : []
    }),
  )
}

/** It has no id, so it is for the oldest command that it could be for. */
function answerIn(body: JsonObject): FirmwareAnswer {
  const isWaiting = ({ status }: Command): boolean => status === 'sent' || status === 'delivered'
  const verdict = textOf(body.Command)
  if (verdict !== undefined) {
    const input = textOf(body.Input)?.split(' ')[0]?.toLowerCase()
    const fits = (command: Command): boolean => {
      const names = command.controls ? Object.keys(command.controls) : [command.type.toLowerCase()]
      // It knows the commands of its controls, so "Unknown" is for someone else's.
      return input === undefined ? !command.controls || verdict !== 'Unknown' : names.includes(input)
    }
    return {
      fits: (command) => isWaiting(command) && fits(command),
      error: `The device answered ${JSON.stringify(body)}`,
      data: body,
    }
  }
  // The server asks for the state and the sensors too, and those replies say nothing of any other command.
  const keys = 'UptimeSec' in body ? ['uptimesec'] : Object.keys(body).map((key) => key.toLowerCase())
  const fits = ({ type, controls, payload }: Command): boolean => {
    const [, given = '', index] = /^(.*?)(\d*)$/.exec(type.toLowerCase()) ?? []
    const name = Object.hasOwn(ANSWER_KEYS, given) ? (ANSWER_KEYS[given] as string) : given
    const isOwn = (key: string): boolean =>
      name === 'status'
        ? key.startsWith(name) && (key !== 'statussns' || SENSOR_STATUSES.includes(Number(payload.value)))
        : key === name + index ||
          (index === '' || index === '0' ? key.replace(/\d+$/, '') === name : index === '1' && key === name)
    return !controls && keys.some(isOwn)
  }
  return { fits, data: body }
}
