import { InvalidArgumentError } from 'commander'
import { SetupError } from '../../common/errors.js'
import { isObject, type Json, type JsonObject, own, parseJson, setOwn } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { readTextFile } from './connect.js'

const MAX_DEPTH = 100

export const FIELDS_HELP = 'key=value pairs (a.b=1 nests), a JSON object, or @file'

/** For a flag whose earlier value must not be dropped in silence. */
export function onlyOnce<Value>(read: (text: string) => Value, advice: string) {
  return (text: string, earlier?: Value): Value => {
    if (earlier !== undefined) throw new InvalidArgumentError(`Give it once. ${advice}`)
    return read(text)
  }
}

/** One object from any mix of `key=value`, JSON objects and `@file`. */
export function readFields(words: string[]): JsonObject {
  let fields: JsonObject = {}
  for (const word of words) {
    const text = word.startsWith('@') ? readTextFile(word.slice(1)) : word
    if (word.startsWith('@') || text.trimStart().startsWith('{')) {
      const value = parseJson(Buffer.from(text), MAX_DEPTH)
      if (!isObject(value)) throw new SetupError(`${word} must hold a JSON object`)
      warnOfRounding(text)
      fields = { ...fields, ...value }
    } else {
      const [, key, value] = /^([^=]+)=(.*)$/s.exec(word) ?? []
      if (key === undefined || value === undefined)
        throw new SetupError(`${quote(word)} is neither key=value nor a JSON object`)
      setAt(fields, key.split('.'), readValue(value))
    }
  }
  return fields
}

/** A control's name may have dots, so nothing nests. */
export function readSettings(words: string[]): JsonObject {
  const entries = words.flatMap((word) => {
    if (/^\s*[{@]/.test(word)) return Object.entries(readFields([word]))
    const [, name = word, value] = /^([^=]+)=(.*)$/s.exec(word) ?? []
    // A button takes this, and any other control whose value was left out does not.
    return [[name, value === undefined ? null : readValue(value)] as const]
  })
  const twice = entries.find(([name], index) => entries.findIndex(([other]) => other === name) < index)
  if (twice) throw new SetupError(`${twice[0]} is given twice`)
  return Object.fromEntries(entries)
}

/** Scripts may send such numbers, as times in nanoseconds for one, so they are not refused. */
function warnOfRounding(json: string): void {
  const isRounded = (token: string): boolean => /^-?\d{16,}$/.test(token) && String(Number(token)) !== token
  const number = json.match(/"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.e+-]*/gi)?.find(isRounded)
  if (number)
    console.error(`Warning: ${number} is sent rounded, as ${Number(number)}. Put it in quotes to keep its digits`)
}

/** Whether a payload is meant as it stands, and not as fields to join. Base64 ends in `=`, and is no `key=value`. */
export function isBareText(words: string[]): boolean {
  const isField = (word: string): boolean => /^(@|[\p{L}_][\p{L}\p{N}_.-]*=(?!=*$))/u.test(word)
  return !words.some((word) => isField(word) || (words.length > 1 && word.trimStart().startsWith('{')))
}

/** JSON if it is that and loses nothing by it, else text: `1.10` and `007` stay as typed. */
export function readValue(text: string): Json {
  try {
    const value: Json = JSON.parse(text)
    return typeof value === 'number' && String(value) !== text.replace(/\.0$/, '') ? text : value
  } catch {
    return text
  }
}

function setAt(object: JsonObject, [key = '', ...rest]: string[], value: Json): void {
  const existing = own(object, key)
  const child = isObject(existing) ? existing : {}
  if (rest.length > 0) setAt(child, rest, value)
  setOwn(object, key, rest.length > 0 ? child : value)
}

export function readNumber(text: string): number {
  if (!/^\d+(\.\d+)?$/.test(text.trim())) throw new InvalidArgumentError('It must be a number, such as 30.')
  return Number(text)
}

export function readCount(text: string): number {
  if (!/^[1-9]\d*$/.test(text.trim())) throw new InvalidArgumentError('It must be a whole number of 1 or more.')
  return Number(text)
}

export function readQos(text: string): 0 | 1 | 2 {
  if (!/^[012]$/.test(text.trim())) throw new InvalidArgumentError('It must be 0, 1 or 2.')
  return Number(text) as 0 | 1 | 2
}

/** For an option that may be repeated, and whose values may have commas. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value]
}

export function readList(text: string, earlier: string[] = []): string[] {
  return [
    ...earlier,
    ...text
      .split(',')
      .map((item) => item.trim())
      .filter(Boolean),
  ]
}

/** One id, several with commas between them, or the name of a group. */
export function readTarget(
  text: string,
  isGroup: boolean | undefined,
): { deviceId: string } | { deviceIds: string[] } | { group: string } {
  if (isGroup) return { group: text }
  return text.includes(',') ? { deviceIds: readList(text) } : { deviceId: text }
}
