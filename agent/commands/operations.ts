import { DAY } from '../../common/clock.js'
import { isObject, type JsonObject } from '../../common/json.js'
import { shorten } from '../../common/text.js'
import { onOrOff, type Pins } from '../board/pins.js'
import type { PinConfig } from '../config/pins.js'
import type { Demo, Display } from '../display/display.js'
import { readSettings } from '../display/settings.js'
import { folded, readBoolean, readMilliseconds, textOf, Unfit, unfit } from '../values.js'

const DEFAULT_PULSE_MS = 500
const LONGEST_TIMER_MS = 24 * DAY

export interface Operation {
  module: string
  subCommand?: string
  friendlyName: string
  /** An example that can be sent as it is. */
  options: JsonObject
  /** By option, all the values that it takes, where those are few. */
  choices?: Record<string, string[]>
  /** Returns the answer. It checks every option before it changes anything. */
  run(options: JsonObject): JsonObject
  /** If it can be a follow-up that the board carries out by itself: checks the options, and gives what sets the timer. */
  later?(options: JsonObject, ms: number): () => void
}

interface Parts {
  pins: Pins
  display: Display | undefined
  log(line: string): void
}

/** Only what this board can do. */
export function operationsOf({ pins, display, log }: Parts): Operation[] {
  const print: Operation = {
    module: 'print',
    friendlyName: 'Print to the log',
    options: { data: 'Hello' },
    run({ data = null }) {
      if (data === null) unfit('data', 'what to print', data)
      const text = typeof data === 'string' ? data : JSON.stringify(data)
      log(`print: ${shorten(text, 2000)}`)
      return { commandResponse: `Printed ${shorten(text)}` }
    },
  }
  return [...(display ? displayOperations(display) : []), ...pinOperations(pins), print]
}

/** A follow-up that the board cannot time is left to the server, which sends it in any case. */
export function perform(operations: Operation[], request: JsonObject): JsonObject {
  const { followUp } = request
  const ms = isObject(followUp) ? followUp.afterMs : undefined
  const isTimed = isObject(followUp) && typeof ms === 'number' && ms > 0 && ms < LONGEST_TIMER_MS
  const [later, laterOptions = {}] = isTimed ? operationIn(operations, followUp) : []
  const setTimer = later?.later?.(laterOptions, ms as number)
  const [operation, options] = operationIn(operations, request)
  const answer = operation.run(options)
  setTimer?.()
  return answer
}

function operationIn(operations: Operation[], request: JsonObject): [Operation, options: JsonObject] {
  const module = folded(textOf(request.module))
  const offered = operations.filter((operation) => operation.module === module)
  if (offered.length === 0) {
    unfit('module', `one of ${[...new Set(operations.map(({ module }) => module))].join(', ')}`, request.module)
  }
  const options = request.options ?? {}
  if (!isObject(options)) throw new Unfit('options must be an object')
  const wanted = folded(textOf(request.subCommand)) || (module === 'neopolitan' ? 'update' : '')
  const operation =
    offered.find(({ subCommand }) => !subCommand || folded(subCommand) === wanted) ??
    unfit('subCommand', `one of ${offered.map(({ subCommand }) => subCommand).join(', ')}`, request.subCommand)
  // What to print may also stand beside `module`.
  return [operation, { data: request.data ?? null, ...options }]
}

function displayOperations(display: Display): Operation[] {
  const operation = (subCommand: string, friendlyName: string, demo?: Demo): Operation => ({
    module: 'neopolitan',
    subCommand,
    friendlyName,
    options: {},
    run(options) {
      display.set({ ...readSettings(options), open: subCommand !== 'close' }, demo)
      return { commandResponse: display.summary }
    },
  })
  return [
    operation('open', 'Open the display'),
    operation('close', 'Close the display'),
    { ...operation('update', 'Show a text'), options: { say: 'Hello', speed: 'medium', wrap: true, color: 'amber' } },
    operation('test', 'Show the test card', 'test'),
    operation('colorDemo', 'Show a rainbow', 'colorDemo'),
    operation('displayAll', 'Show every character', 'displayAll'),
  ]
}

function pinOperations(pins: Pins): Operation[] {
  const answer = ({ name }: PinConfig, value: boolean, more = ''): JsonObject => ({
    commandResponse: `${name} is ${onOrOff(value)}${more}`,
    pin: name,
    value,
  })
  const write = (pin: PinConfig, value: boolean): JsonObject => {
    pins.write(pin, value)
    return answer(pin, value)
  }
  const pulse = (pin: PinConfig, options: JsonObject): JsonObject => {
    const value = readBoolean(options.value ?? !pin.safe, 'value')
    const ms = readMilliseconds(options.ms ?? DEFAULT_PULSE_MS, 'ms', 1, DAY)
    pins.pulse(pin, value, ms)
    return answer(pin, value, ` for ${ms} ms`)
  }
  const operation = (
    subCommand: string,
    friendlyName: string,
    options: JsonObject,
    run: (pin: PinConfig, options: JsonObject) => JsonObject,
  ): Operation => ({
    module: 'gpio',
    subCommand,
    friendlyName,
    options,
    choices: { pin: (subCommand === 'read' ? pins.all : pins.outputs).map(({ name }) => name) },
    run: (options) => run(pins.named(options.pin), options),
  })

  const example = pins.all.find(({ direction }) => direction === 'input') ?? pins.all[0]
  if (!example) return []
  const read = operation('read', 'Read a pin', { pin: example.name }, (pin) => answer(pin, pins.read(pin)))
  const pin = pins.outputs[0]?.name
  if (!pin) return [read]
  return [
    {
      ...operation('write', 'Set a pin', { pin, value: true }, (pin, { value }) =>
        write(pin, readBoolean(value, 'value')),
      ),
      later(options, ms) {
        const [target, value] = [pins.named(options.pin), readBoolean(options.value, 'value')]
        if (target.direction !== 'output') throw new Unfit(`${target.name} is an input, so it can only be read`)
        return () => pins.writeLater(target, value, ms)
      },
    },
    read,
    operation('toggle', 'Toggle a pin', { pin }, (pin) => write(pin, !pins.state[pin.name])),
    operation('pulse', 'Pulse a pin', { pin, ms: DEFAULT_PULSE_MS }, pulse),
  ]
}
