import { type Command, InvalidArgumentError } from 'commander'
import type { JsonObject } from '../../common/json.js'
import { readFields } from './arguments.js'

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
    .option('--then <command>', 'What ends it, as "[type] key=value…". For switches it is their opposite unless given')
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
export function timedOptions({ for: seconds, then, key }: TimedFlags): JsonObject {
  return JSON.parse(
    JSON.stringify({
      for: seconds,
      key,
      ...(then !== undefined && Object.fromEntries([['then', readFollowUp(then)]])),
    }),
  )
}

function readFollowUp(text: string): JsonObject {
  const [, type, rest = ''] = /^\s*(?:([\w.:-]+)(?:\s+|$))?(.*)$/s.exec(text) ?? []
  const words = /^[{@]/.test(rest) ? [rest] : (rest.match(/(?:"[^"]*"|\S)+/g) ?? [])
  return { ...(type && { type }), payload: readFields(words) }
}
