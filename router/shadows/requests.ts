import { isUtf8 } from 'node:buffer'
import { isRefusal, Refusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject, parseJson } from '../../common/json.js'
import type { Limits } from '../../common/limits.js'
import { decodeText, quote } from '../../common/text.js'
import type { StatePatch } from './document.js'
import { checkNames } from './names.js'
import { OverLimit } from './refusals.js'
import type { Operation, ShadowId } from './topics.js'

export interface Update {
  kind: 'update'
  patch: StatePatch
  version?: number | undefined
}

export type ShadowRequest = { clientToken?: string | undefined } & (
  | Update
  | { kind: 'get' | 'delete' }
  | { kind: 'invalid'; refusal: Refusal }
)

const MAX_TOKEN_BYTES = 64
/** The request, its `state`, and the section. */
const ENVELOPE_LEVELS = 3

/** Reads a request's payload. A bad one is a request too, since its answer has to wait its turn. */
export function readRequest(id: ShadowId, operation: Operation, payload: Buffer, limits: Limits): ShadowRequest {
  if (payload.length > limits.maxRequestBytes) {
    const cause = `the request is over ${limits.maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`
    return { kind: 'invalid', refusal: new OverLimit('request_too_large', 'too_large', cause) }
  }
  try {
    checkNames(id)
    // Only the token matters in a get or a delete, and firmware sends all sorts of things for "empty".
    if (operation !== 'update') return { kind: operation, clientToken: readToken(skim(payload)) }
    const body = readBody(payload, limits)
    return { kind: 'update', clientToken: readToken(body), patch: readPatch(body, limits), version: readVersion(body) }
  } catch (error) {
    if (!isRefusal(error)) throw error
    const { clientToken } = skim(payload)
    return { kind: 'invalid', refusal: error, clientToken: isToken(clientToken) ? clientToken : undefined }
  }
}

/** The payload's top level, unchecked, or nothing if it has none. */
function skim(payload: Buffer): JsonObject {
  if (payload.length === 0) return {}
  try {
    const body: Json = JSON.parse(decodeText(payload).replace(/\0$/, ''))
    return isObject(body) ? body : {}
  } catch {
    return {}
  }
}

function readBody(payload: Buffer, { maxJsonDepth, maxShadowDepth }: Limits): JsonObject {
  let body: Json
  try {
    body = parseJson(payload, Math.max(maxJsonDepth, maxShadowDepth + ENVELOPE_LEVELS))
  } catch (error) {
    if (!isRefusal(error)) throw error
    if (error.code === 'too_large') {
      const others = `in a state (SIGNALBOX_MAX_SHADOW_DEPTH) and ${maxJsonDepth} elsewhere (SIGNALBOX_MAX_JSON_DEPTH)`
      throw tooDeep('json_too_deep', `${maxShadowDepth} ${others}`)
    }
    if (isUtf8(payload)) throw invalid(`Invalid JSON: ${error.message.replace(/^Not valid JSON: /, '')}`)
    // "documented" is AWS's wording.
    throw new Refusal('unsupported_encoding', 'Unsupported documented encoding; supported encoding is UTF-8')
  }
  if (!isObject(body)) throw invalid('Invalid JSON: the request must be an object')
  return body
}

function isToken(value: unknown): value is string {
  return typeof value === 'string' && Buffer.byteLength(value) <= MAX_TOKEN_BYTES
}

function readToken({ clientToken = null }: JsonObject): string | undefined {
  if (clientToken === null) return undefined
  if (isToken(clientToken)) return clientToken
  throw invalid(`Invalid clientToken: it must be a string of at most ${MAX_TOKEN_BYTES} bytes`)
}

function readVersion({ version = null }: JsonObject): number | undefined {
  if (version === null) return undefined
  if (typeof version === 'number' && Number.isSafeInteger(version) && version >= 0) return version
  throw invalid(`Invalid version: ${quote(version)} is not a whole number of 0 or more`)
}

function readPatch({ state }: JsonObject, limits: Limits): StatePatch {
  if (state === undefined) throw invalid('Missing required node: state')
  if (state === null) return null
  if (!isObject(state)) throw invalid('State node must be an object')
  for (const [name, section] of Object.entries(state)) {
    if (name !== 'desired' && name !== 'reported') {
      throw invalid(`State contains an invalid node: ${quote(name)} is neither desired nor reported`)
    }
    if (section === null) continue
    if (!isObject(section)) throw invalid(`${name === 'desired' ? 'Desired' : 'Reported'} node must be an object`)
    checkValue(section, [name], limits.maxShadowDepth)
  }
  return state as StatePatch
}

/** Merging makes no path longer than it is in the patch, so checking the patch keeps the whole state in bounds. */
function checkValue(value: Json, path: string[], maxDepth: number): void {
  if (typeof value !== 'object' || value === null) return
  if (Array.isArray(value) && value.includes(null)) {
    throw invalid(`State contains an invalid node: the array ${quote(path.join('.'))} holds null`)
  }
  for (const [key, child] of Object.entries(value)) {
    if (path.length > maxDepth) throw tooDeep('shadow_too_deep', `${maxDepth} (SIGNALBOX_MAX_SHADOW_DEPTH)`)
    path.push(key)
    checkValue(child, path, maxDepth)
    path.pop()
  }
}

function tooDeep(reason: string, maximum: string): Refusal {
  return new OverLimit(reason, 'invalid_request', `JSON contains too many levels of nesting; maximum is ${maximum}`)
}

function invalid(message: string): Refusal {
  return new Refusal('invalid_request', message)
}
