import type { Device } from '../../access/principals.js'
import { Refusal } from '../../common/errors.js'
import { AnyObject, Closed, OneOf, WrittenTime } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { isoTime, readTime } from '../../common/time.js'
import { type Static, Type } from '../../common/typebox.js'
import { Condition } from '../conditions.js'
import { type Options, PRIORITIES, type Retry } from './command.js'

const TEN_YEARS = 315_360_000
/** As types, these would collide with other routes, topics and shadows. */
const RESERVED_TYPES = ['ack', 'response', 'history', 'schedule', 'environmentData']

const Seconds = Type.Number({ exclusiveMinimum: 0, maximum: TEN_YEARS })
export const RetryCount = Type.Integer({ minimum: 0, maximum: 100 })
export const RetryInterval = Type.Number({ minimum: 0, maximum: TEN_YEARS })

export const OptionsInput = Closed({
  timeout: Type.Optional(Seconds),
  completeWithin: Type.Optional(Seconds),
  completeOn: Type.Optional(OneOf(['result', 'ack', 'delivery'])),
  ackRequired: Type.Optional(Type.Boolean()),
  priority: Type.Optional(OneOf(PRIORITIES)),
  scheduledTime: Type.Optional(WrittenTime),
  expireAfter: Type.Optional(Seconds),
  retry: Type.Optional(
    Closed({
      count: RetryCount,
      interval: Type.Optional(RetryInterval),
      exponentialBackoff: Type.Optional(Type.Boolean()),
    }),
  ),
  retryCount: Type.Optional(RetryCount),
  condition: Type.Optional(Condition),
  metadata: Type.Optional(AnyObject),
  key: Type.Optional(
    Type.String({ minLength: 1, maxLength: 200, description: 'It ends older open commands with this key' }),
  ),
  for: Type.Optional(Seconds),
  // biome-ignore lint/suspicious/noThenProperty: the option's name; its value is no function
  then: Type.Optional(Closed({ type: Type.Optional(Type.String()), payload: Type.Optional(AnyObject) })),
})
export type OptionsInput = Static<typeof OptionsInput>

/** The fields of a command wherever it is asked for, but for its target. */
export const COMMAND_FIELDS = {
  type: Type.String(),
  payload: Type.Optional(AnyObject),
  options: Type.Optional(OptionsInput),
}

export function checkType(type: string, field = 'type'): void {
  if (/^[A-Za-z0-9_.:-]{1,64}$/.test(type) && !RESERVED_TYPES.includes(type)) return
  const rule = `1 to 64 of A-Z a-z 0-9 _ . : - and none of ${RESERVED_TYPES.join(', ')}`
  throw new Refusal('invalid_request', `"${field}" must be ${rule}, not ${quote(type)}`, { field })
}

/** Refuses options that contradict each other, or whose time cannot be read. */
export function checkOptions(input: OptionsInput, zone: string): void {
  if (input.ackRequired === false && (input.completeOn ?? 'delivery') !== 'delivery') {
    throw new Refusal('invalid_request', '"ackRequired": false means "completeOn": "delivery"; give one of the two')
  }
  if (input.retry && (input.retryCount ?? input.retry.count) !== input.retry.count) {
    throw new Refusal('invalid_request', '"retry.count" and "retryCount" differ; give one of the two')
  }
  if (input.then && input.for === undefined)
    throw new Refusal('invalid_request', '"then" needs "for", the seconds after which it is sent', {
      field: 'options.for',
    })
  if (input.then?.type !== undefined) checkType(input.then.type, 'options.then.type')
  if (input.key?.trim() === '') throw new Refusal('invalid_request', '"key" is empty', { field: 'options.key' })
  scheduledTimeOf(input, zone)
}

function scheduledTimeOf({ scheduledTime }: OptionsInput, zone: string): string | undefined {
  return scheduledTime === undefined ? undefined : isoTime(readTime(scheduledTime, zone, 'options.scheduledTime'))
}

export function resolveOptions(
  input: OptionsInput,
  device: Device,
  { policy, expireAfter = 3600 }: { policy: Retry | undefined; expireAfter: number | undefined },
  zone: string,
): Options {
  const completeOn = input.ackRequired === false ? 'delivery' : (input.completeOn ?? device.completeOn)
  const own = input.retry ?? (input.retryCount === undefined ? undefined : { ...policy, count: input.retryCount })
  const retry = own ? { ...own, interval: own.interval ?? policy?.interval ?? 0 } : policy
  return {
    timeout: input.timeout ?? 30,
    completeWithin: input.completeWithin ?? 3600,
    completeOn,
    ackRequired: completeOn !== 'delivery',
    priority: input.priority ?? 'normal',
    expireAfter: input.expireAfter ?? expireAfter,
    scheduledTime: scheduledTimeOf(input, zone),
    retry: retry?.count ? retry : undefined,
    condition: input.condition,
    key: input.key?.trim(),
    for: input.for,
  }
}
