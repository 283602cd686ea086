import type { Control, Scalar } from '../../access/description.js'
import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson, type JsonObject, own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Command, Retry } from '../commands/command.js'
import type { OptionsInput } from '../commands/options.js'
import { controlOf } from './descriptions.js'
import type { Described, FirmwareTimer, Outgoing } from './firmware.js'
import { fill, placeholdersIn } from './templates.js'
import { isReportable, listOf, rangeOf, readTyped, sentFor } from './values.js'

/* What a command to a described device means, and the messages that carry it. */

export const SET = 'set'
/** A vent takes minutes at most, and whoever waits for it should not be left an hour. */
const COMPLETE_WITHIN = 600

/** What a command is stored with. */
export interface Prepared extends Pick<Command, 'payload' | 'controls' | 'moves' | 'isOnce'> {
  /** Only for a `set` of switches. */
  opposite?: JsonObject | undefined
  /** For when neither the command nor the workspace has a policy. */
  retry?: Retry | undefined
  /** The defaults of others. */
  options: OptionsInput
}

export function requestIdOf(commandId: string, control: string): string {
  return `${commandId}:${control}`
}

export function readRequestId(requestId: string): [commandId: string, control: string | undefined] {
  const colon = requestId.indexOf(':')
  return colon === -1 ? [requestId, undefined] : [requestId.slice(0, colon), requestId.slice(colon + 1)]
}

/** Refuses a command that the device could not be sent. */
export function prepare(device: Described, type: string, payload: JsonObject): Prepared {
  if (type !== SET) {
    const { isOnce, isUnanswered } = nativeOf(device, { commandId: '', type, payload })
    return {
      payload,
      controls: isUnanswered ? {} : undefined,
      moves: [],
      isOnce: isOnce || undefined,
      options: isUnanswered ? { completeOn: 'delivery' } : {},
    }
  }
  const settings = settingsOf(device, payload)
  const isConfirmable = ({ control, value }: Setting): boolean =>
    isReportable(control, value) ||
    (device.firmware.answersRequests === true && placeholdersIn(control.payload).includes('requestId'))
  const isOnce = settings.some(wouldActTwice)
  const isRetried = !isOnce && settings.some(({ control }) => control.stateTopic !== undefined)
  return {
    payload: Object.fromEntries(settings.map(({ name, value }) => [name, value])),
    controls: Object.fromEntries(
      settings.map((each) => [each.name, isConfirmable(each) ? {} : { confirmedBy: 'none' }]),
    ),
    opposite: settings.every(({ control }) => control.type === 'switch')
      ? Object.fromEntries(settings.map(({ name, value }) => [name, !value]))
      : undefined,
    moves: [...new Set(settings.map(({ name, control }) => control.actsOn ?? name))],
    isOnce: isOnce || undefined,
    retry: isRetried ? { count: 2, interval: 0 } : undefined,
    options: { completeWithin: COMPLETE_WITHIN },
  }
}

/** By the description as it is now, so that a device which has been renamed meanwhile still gets it. */
export function messagesOf(device: Described, command: Command): Outgoing[] {
  if (!command.moves) throw new Refusal('conflict', 'The command was made for its earlier dialect')
  if (command.type !== SET) return [nativeOf(device, command)]
  const messages: Outgoing[] = []
  const timers: Outgoing[] = []
  const settings = settingsOf(device, command.payload)
  for (const { name, control, value } of settings) {
    const values = { value: sentFor(control, value), requestId: requestIdOf(command.commandId, name) }
    const message = { topic: control.commandTopic, body: fill(control.payload ?? '{{ value }}', values) }
    const timer = control.type === 'switch' ? timerOf(command, name) : undefined
    const [first = message, ...more] = (timer && device.firmware.withTimer?.(message, timer)) || []
    if (!messages.some((earlier) => absorbs(earlier, first))) messages.push(first)
    timers.push(...more)
  }
  return [...messages, ...timers, ...settings.flatMap(({ name }) => device.firmware.askAfter?.(name, device) ?? [])]
}

/** What is to become of a switch's own timer. One that is left running would undo a later command. */
function timerOf(command: Command, name: string): FirmwareTimer | undefined {
  const { payload, options, timed, sentAt = 0, follows, replaces } = command
  const isOn = payload[name] === true
  if (options.for === undefined || options.then?.type !== SET || options.then.payload[name] !== !isOn)
    return follows || replaces ? { name, isOn, seconds: undefined } : undefined
  // A retry gets what is left of the time.
  return {
    name,
    isOn,
    seconds: timed?.endsAt === undefined ? options.for : Math.max((timed.endsAt - sentAt) / SECOND, 0.1),
  }
}

interface Setting {
  name: string
  control: Control
  value: Scalar
}

function nativeOf(device: Described, command: Pick<Command, 'commandId' | 'type' | 'payload'>) {
  const { firmware } = device
  if (firmware.native) return firmware.native(command, device)
  const message = `A ${firmware.name} device takes only the command "set", not ${quote(command.type)}. ${whatThereIs(device)}`
  throw new Refusal('invalid_request', message, { field: 'type' })
}

function settingsOf(device: Described, payload: JsonObject): Setting[] {
  const refuse = (field: string | undefined, complaint: string): never => {
    throw new Refusal('invalid_payload', complaint, { field, controls: Object.keys(device.controls) })
  }
  const settings = Object.entries(payload).map(([typedName, typed]): Setting => {
    const name = controlNameIn(device, typedName)
    const control = controlOf(device, name)
    if (!control) {
      const reason = device.unsupported.find((each) => each.name === name)?.reason
      const cause = reason ? `${quote(name)} cannot be set. ${reason}` : `There is no control ${quote(typedName)}`
      return refuse(typedName, `${cause}. ${whatThereIs(device)}`)
    }
    const value =
      readTyped(control, typed) ?? refuse(name, `${quote(name)} takes ${rangeOf(control)}, not ${quote(typed)}`)
    return { name, control, value }
  })
  if (settings.length === 0) refuse(undefined, `Give a control and its value. ${whatThereIs(device)}`)
  const twice = settings.find(({ name }, index) => settings.findIndex((other) => other.name === name) < index)
  return twice ? refuse(twice.name, `${quote(twice.name)} is given twice`) : settings
}

/** In any case, if only one fits. */
function controlNameIn({ controls }: Described, typed: string): string {
  if (own(controls, typed)) return typed
  const plain = typed.trim().toLowerCase()
  const [only, another] = Object.keys(controls).filter((name) => name.toLowerCase() === plain)
  return another === undefined ? (only ?? plain) : typed
}

function whatThereIs({ device, controls }: Described): string {
  const each = Object.entries(controls).map(([name, control]) => `${quote(name)} (${rangeOf(control)})`)
  return each.length > 0 ? `${device.name} has ${listOf(each)}` : `No control of ${device.name} is known`
}

/** With no state, a choice or a text may well be an action, and a switch with one word for both is a toggle. */
function wouldActTwice({ control, value }: Setting): boolean {
  if (control.type === 'number') return false
  if (/^toggle$/i.test(String(sentFor(control, value)))) return true
  if (control.type === 'switch') return sentFor(control, true) === sentFor(control, false)
  return control.stateTopic === undefined
}

/** Objects for one topic go as one message, unless they disagree on a key. */
function absorbs(earlier: Outgoing, { topic, body }: Outgoing): boolean {
  const first = earlier.body
  if (earlier.topic !== topic || typeof first === 'string' || typeof body === 'string') return false
  if (Object.keys(body).some((key) => Object.hasOwn(first, key) && !isSameJson(first[key], body[key]))) return false
  earlier.body = { ...first, ...body }
  return true
}
