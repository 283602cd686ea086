import { messageOf } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { covers, filterFault, matches, overlap, topicFault } from '../../common/topics.js'
import { deviceIdIn } from '../../router/dialects/dialect.js'
import type { Dialect, TextDialect } from './types.js'

const ID = 'Device-1'
const OTHER_ID = 'Device-2'

interface Member {
  expected: string
  fits(value: unknown): boolean
  isOptional?: boolean
}

const isFilter = (value: unknown): value is string => typeof value === 'string' && !filterFault(value)
const isDeviceFilter = (value: unknown): boolean => isFilter(value) && value.includes('+')
const optional = (member: Member): Member => ({ ...member, isOptional: true })

export const FUNCTION: Member = { expected: 'a function', fits: (value) => typeof value === 'function' }
const FILTER: Member = { expected: "a topic filter with a + for the device's id", fits: isDeviceFilter }

export const NAME: Member = {
  expected: '1 to 64 of a-z 0-9 _ . - that start with a letter',
  fits: (value) => typeof value === 'string' && /^[a-z][a-z0-9_.-]{0,63}$/.test(value),
}

const MEMBERS: Record<keyof TextDialect, Member> = {
  name: NAME,
  payloads: optional({ expected: '"text"', fits: (value) => value === 'text' }),
  topics: FUNCTION,
  commandFilter: FILTER,
  answerFilters: {
    expected: "a list of topic filters, each with a + for the device's id",
    fits: (value) => Array.isArray(value) && value.every(isDeviceFilter),
  },
  telemetryFilter: optional(FILTER),
  commandTopic: FUNCTION,
  encode: FUNCTION,
  decode: FUNCTION,
  resultTopic: optional(FUNCTION),
  reservedKeys: optional(FUNCTION),
  checkType: optional(FUNCTION),
  typeOf: optional(FUNCTION),
  answersLoop: optional({ expected: 'true or false', fits: (value) => typeof value === 'boolean' }),
  resumeDelayMs: optional({
    expected: 'a whole number of milliseconds',
    fits: (value) => Number.isSafeInteger(value) && (value as number) >= 0,
  }),
}

/** Throws at the first thing that would keep a plugin's dialect from working. */
export function checkDialect(given: unknown): asserts given is Dialect {
  if (!isObject(given)) throw new Error(`addDialect takes an object, not ${describe(given)}`)
  try {
    checkMembers(given, MEMBERS)
    checkTopics(given as unknown as Dialect)
  } catch (error) {
    const name = typeof given.name === 'string' ? ` ${quote(given.name)}` : ''
    throw new Error(`The dialect${name} is not valid: ${messageOf(error)}`)
  }
}

/** The topic of a command, if it is one on which that device, and no other, is commanded. */
export function commandTopicOf(dialect: Dialect, deviceId: string, type: string): string {
  const topic: unknown = dialect.commandTopic(deviceId, type)
  const fits = typeof topic === 'string' && !topicFault(topic) && matches(dialect.commandFilter, topic)
  if (fits && deviceIdIn(topic, dialect.commandFilter) === deviceId) return topic
  throw new Error(`"commandTopic" gave ${describe(topic)}, which is not "commandFilter" with the device's id`)
}

/** Where the device is asked to send a result. A dialect with one answer topic need not say. */
export function resultTopicOf(dialect: Dialect, deviceId: string, type: string, commandId: string): string | undefined {
  const { answerFilters } = dialect
  if (!dialect.resultTopic) {
    const only = answerFilters.length === 1 ? answerFilters[0]?.replace('+', deviceId) : undefined
    return only && !topicFault(only) ? only : undefined
  }
  const topic: unknown = dialect.resultTopic(deviceId, type, commandId)
  const isOwn = (filter: string, text: string): boolean =>
    matches(filter, text) && deviceIdIn(text, filter) === deviceId
  if (typeof topic === 'string' && !topicFault(topic) && answerFilters.some((filter) => isOwn(filter, topic)))
    return topic
  throw new Error(`"resultTopic" gave ${describe(topic)}, which is none of "answerFilters" with the device's id`)
}

export function describe(value: unknown): string {
  if (value instanceof Promise) return 'a promise'
  if (value === undefined) return 'nothing'
  return typeof value === 'function' || typeof value === 'bigint' ? `a ${typeof value}` : quote(value)
}

export function checkMembers(given: Record<string, unknown>, members: Record<string, Member>): void {
  // An instance of a class may have fields of its own. In a plain object, another name is most likely a slip.
  const isPlain = Object.getPrototypeOf(given) === Object.prototype
  const unknown = isPlain && Object.keys(given).find((key) => !Object.hasOwn(members, key))
  if (unknown) throw new Error(`${quote(unknown)} is none of ${Object.keys(members).join(', ')}`)
  for (const [key, { expected, fits, isOptional }] of Object.entries(members)) {
    const value = given[key]
    if (value === undefined && isOptional) continue
    if (value === undefined) throw new Error(`"${key}" is missing. It must be ${expected}`)
    if (!fits(value)) throw new Error(`"${key}" must be ${expected}, not ${describe(value)}`)
  }
}

function checkTopics(dialect: Dialect): void {
  const lists: unknown = dialect.topics(ID)
  const [publish, subscribe] = ['publish', 'subscribe'].map((key) => {
    const list = isObject(lists) ? lists[key] : undefined
    if (Array.isArray(list) && list.every(isFilter)) return list
    throw new Error(`"topics" must give { publish, subscribe }, two lists of topic filters, not ${describe(lists)}`)
  }) as [string[], string[]]
  if (JSON.stringify(lists).replaceAll(ID, OTHER_ID) !== JSON.stringify(dialect.topics(OTHER_ID)))
    throw new Error('"topics" must give the same topics for every device, with its id unchanged in them')

  if (!covers(subscribe, commandTopicOf(dialect, ID, 'test')))
    throw new Error('"topics" does not let a device subscribe to its command topic')
  if (covers(subscribe, commandTopicOf(dialect, OTHER_ID, 'test')))
    throw new Error('"topics" lets a device subscribe to the commands of other devices')
  if (covers(publish, commandTopicOf(dialect, OTHER_ID, 'test')))
    throw new Error('"topics" lets a device publish commands to other devices')
  resultTopicOf(dialect, ID, 'test', 'cmd_trial')
  const granted = (lists as { publish: string[] }).publish
  for (const filter of [...dialect.answerFilters, ...(dialect.telemetryFilter ? [dialect.telemetryFilter] : [])]) {
    if (!granted.some((each) => overlap(each, filter.replace('+', ID))))
      throw new Error(`"topics" does not let a device publish on ${quote(filter)}`)
  }
}
