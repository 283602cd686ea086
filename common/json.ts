import { isDeepStrictEqual } from 'node:util'
import { messageOf, Refusal } from './errors.js'
import { decodeText, printable } from './text.js'

export type Json = null | boolean | number | string | Json[] | JsonObject
export interface JsonObject {
  [key: string]: Json
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Reads a key without seeing inherited ones such as `constructor`. */
export function own<T>(object: Readonly<Record<string, T>>, key: string): T | undefined {
  return Object.hasOwn(object, key) ? object[key] : undefined
}

/** Writes a key so that `__proto__` is one like any other. */
export function setOwn<T>(object: Record<string, T>, key: string, value: T): void {
  if (key === '__proto__') {
    Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true })
  } else {
    object[key] = value
  }
}

/** The one reader of JSON from outside. Throws `invalid_json` or `too_large`. */
export function parseJson(bytes: Buffer, maxDepth: number): Json {
  let value: Json
  try {
    // Firmware in C often sends the string's terminator too.
    const text = decodeText(bytes)
    value = JSON.parse(text.endsWith('\0') ? text.slice(0, -1) : text)
  } catch (error) {
    throw new Refusal('invalid_json', `Not valid JSON: ${printable(messageOf(error))}`)
  }
  checkJson(value, maxDepth)
  return value
}

/** Refuses what could not be stored and read back the same. */
export function checkJson(value: unknown, maxDepth: number, depth = 1): void {
  if (typeof value === 'number' && !Number.isFinite(value)) {
    throw new Refusal('invalid_json', 'A number is too large for JSON')
  }
  if (typeof value !== 'object' || value === null) return
  if (depth > maxDepth) {
    throw new Refusal('too_large', `JSON is nested deeper than ${maxDepth} levels (SIGNALBOX_MAX_JSON_DEPTH)`)
  }
  for (const child of Object.values(value)) checkJson(child, maxDepth, depth + 1)
}

/** Whether two values would be the same JSON, but for the order of their keys. */
export function isSameJson(one: unknown, other: unknown): boolean {
  return isDeepStrictEqual(JSON.parse(JSON.stringify([one])), JSON.parse(JSON.stringify([other])))
}

export function jsonBytes(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value))
}

const TOKEN = /"(?:[^"\\]+|\\.)*"|[{}[\],:]/g

/** The text of a member of a valid JSON object as it was written: parsing would round big numbers and move keys. */
export function memberText(json: string, name: string): string | undefined {
  let found: string | undefined
  let key = '""'
  let start = -1
  let depth = 0
  for (const { 0: token, index } of json.matchAll(TOKEN)) {
    if (depth === 1 && (token === ',' || token === '}')) {
      if (JSON.parse(key) === name) found = json.slice(start, index).trim()
      start = -1
    } else if (depth === 1 && start === -1) {
      if (token === ':') start = index + 1
      else key = token
    }
    if (token === '{' || token === '[') depth++
    if (token === '}' || token === ']') depth--
  }
  return found
}
