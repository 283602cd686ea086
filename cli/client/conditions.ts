import { type Command, InvalidArgumentError, Option } from 'commander'
import { SetupError } from '../../common/errors.js'
import { oppositeOf } from '../../common/opposite.js'
import type { PayloadCondition } from '../../router/conditions.js'
import type { FieldGuard, Guard } from '../../router/guards/guard.js'
import { readValue } from './arguments.js'
import { readDuration } from './timed.js'

export interface GuardFlags {
  onlyIf?: FieldGuard[]
  unless?: FieldGuard[]
  between?: [string, string]
  maxAge?: number
  ifUnknown?: 'skip' | 'run'
}

export function readCondition(text: string): PayloadCondition {
  const [, field, operator, value] = /^\s*([^=!<>]*?)\s*(==?|!=|[<>]=?)\s*([^=<>\s].*?)\s*$/.exec(text) ?? []
  if (!operator || !value)
    throw new InvalidArgumentError('It must be a field, one of == != > >= < <=, and a value: "temperature > 75".')
  return {
    field: field || undefined,
    operator: (operator === '=' ? '==' : operator) as PayloadCondition['operator'],
    value: readValue(value.replace(/^'(.*)'$/, '"$1"')) as PayloadCondition['value'],
  }
}

export function describeCondition({ field, operator, value }: PayloadCondition): string {
  return `${field ?? 'the payload'} ${operator} ${JSON.stringify(value)}`
}

/** A space parts the device from its field. With none, the first dot does. */
function readGuard(text: string, earlier: FieldGuard[] = []): FieldGuard[] {
  const { field: both = '', ...test } = readCondition(text)
  const [, deviceId, field] = /^(\S+?):?\s+(.+)$/.exec(both) ?? /^([^.]+)\.(.+)$/.exec(both) ?? []
  if (!deviceId || !field) throw new InvalidArgumentError('Name a device and its field: "soil moisture < 40".')
  return [...earlier, { deviceId, field, ...test }]
}

function readWindow(text: string, earlier?: [string, string]): [string, string] {
  if (earlier) throw new InvalidArgumentError('Give one window. For a second, add a second schedule or reaction.')
  const [from, to, ...more] = text.trim().split(/\s*[,–-]\s*|\s+(?:and|to)\s+/)
  if (!from || !to || more.length > 0) throw new InvalidArgumentError('Give two times, such as sunset-23:00.')
  return [from, to]
}

export function withGuardFlags(command: Command): Command {
  return command
    .option('--only-if <guard>', 'A device, its field and a test: "soil moisture < 40". It may be repeated', readGuard)
    .option('--unless <guard>', 'The same, the other way round', readGuard)
    .option('--max-age <duration>', 'An older value counts as unknown', readDuration)
    .addOption(
      new Option('--if-unknown <what>', 'With a value missing or too old (default: skip)').choices(['skip', 'run']),
    )
    .option('--between <from-to>', 'Only at these times of day, such as 22:00-06:00 or sunset-23:00', readWindow)
}

export function guardsOf({ onlyIf = [], unless = [], between, maxAge, ifUnknown }: GuardFlags): Guard[] | undefined {
  const ofFields = [...onlyIf, ...unless.map(oppositeOf)]
  if (ofFields.length === 0 && (maxAge ?? ifUnknown) !== undefined)
    throw new SetupError('--max-age and --if-unknown go with --only-if or --unless')
  const guards: Guard[] = [
    ...ofFields.map((guard) => ({ ...guard, maxAge, ifUnknown })),
    ...(between ? [{ between }] : []),
  ]
  return guards.length > 0 ? guards : undefined
}

/** To follow the rest of a sentence. */
export function describeGuards(guards: Guard[] = []): string {
  const describe = (guard: Guard): string =>
    guard.between ? `between ${guard.between.join(' and ')}` : `if ${guard.deviceId} ${describeCondition(guard)}`
  return guards.length > 0 ? `, only ${guards.map(describe).join(' and ')}` : ''
}
