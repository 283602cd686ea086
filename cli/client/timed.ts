import { type Command, InvalidArgumentError } from 'commander'
import { SetupError } from '../../common/errors.js'
import type { JsonObject } from '../../common/json.js'
import { readFields, readSettings } from './arguments.js'

const UNIT_SECONDS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 }
const PART = /(\d+(?:\.\d+)?)\s*(seconds?|secs?|s|minutes?|mins?|m|hours?|hrs?|h|days?|d)\s*/g

export interface TimedFlags {
  for?: number
  then?: string
  key?: string
}

export function withTimedFlags(command: Command): Command {
  return command
    .option('--for <duration>', 'End it after this time, such as 90s, 12m or 1h30m', readDuration)
    .option('--then <command>', 'What ends it, as "[type] key=value…". For a set, its settings: switches need none')
    .option('--key <name>', 'Cancel the older open commands with this key')
}

/** In seconds, which is also what a bare number means. */
export function readDuration(typed: string): number {
  const text = typed.trim().toLowerCase()
  const withUnit = /^\d+(\.\d+)?$/.test(text) ? `${text}s` : text
  const parts = Array.from(
    withUnit.matchAll(PART),
    ([, count, unit = '']) => Number(count) * (UNIT_SECONDS[unit.charAt(0)] ?? 0),
  )
  if (parts.length === 0 || withUnit.replace(PART, '') !== '')
    throw new InvalidArgumentError('Give a time such as 90s, 12m or 1h30m.')
  return parts.reduce((sum, part) => sum + part)
}

/** As a command's options. */
export function timedOptions(type: string, { for: seconds, then, key }: TimedFlags): JsonObject {
  return JSON.parse(
    JSON.stringify({
      for: seconds,
      key,
      ...(then !== undefined && Object.fromEntries([['then', readFollowUp(then, type)]])),
    }),
  )
}

function wordsIn(text: string): string[] {
  return /^[{@]/.test(text) ? [text] : (text.match(/(?:"[^"]*"|\S)+/g) ?? [])
}

function readFollowUp(text: string, firstType: string): JsonObject {
  if (text.trim() === '') throw new SetupError('--then is empty. Give the command that ends it')
  // A bare word is then a button. As a type, some firmware would be sent it for ever as a command that it lacks.
  if (firstType === 'set') return { payload: readSettings(wordsIn(text.trim().replace(/^set\s+/, ''))) }
  const [, type, rest = ''] = /^\s*(?:([\w.:-]+)(?:\s+|$))?(.*)$/s.exec(text) ?? []
  return { ...(type && { type }), payload: readFields(wordsIn(rest)) }
}
