import { bytesToParse, heapHasRoom, noMemory } from '../common/heap.js'
import { isObject, type Json, type JsonObject, parseJson } from '../common/json.js'
import { objectOf } from '../router/dialects/dialect.js'

/* For reading what firmware says of itself, in which anything may be missing or of another type. */

const MAX_DEPTH = 32

/** `undefined` for an empty message, which takes an announcement back. Only the limit on packets bounds its size. */
export function announcedJson(payload: Buffer): Json | undefined {
  if (!heapHasRoom('passing', bytesToParse(payload))) throw noMemory('this announcement')
  return payload.length === 0 ? undefined : parseJson(payload, MAX_DEPTH)
}

export function announcedObject(payload: Buffer): JsonObject | undefined {
  const body = announcedJson(payload)
  return body === undefined ? undefined : objectOf(body)
}

export function listIn(value: Json | undefined): Json[] {
  return Array.isArray(value) ? value : []
}

export function objectIn(value: Json | undefined): JsonObject {
  return isObject(value) ? value : {}
}

/** The filters for a topic that ends in `rest`, behind a prefix of the user's choice. */
export function behindAnyPrefix(rest: string): string[] {
  return [1, 2, 3, 4].map((levels) => '+/'.repeat(levels) + rest)
}

/** One spelling of a MAC or IEEE address. */
export function addressIn(text: Json | undefined): string[] {
  const digits = String(text).toLowerCase().replaceAll(':', '')
  const address = /(?:^|[_-])(?:0x([0-9a-f]{16})|([0-9a-f]{12}))$/.exec(digits)
  return address ? [address[1] ?? (address[2] as string)] : []
}
