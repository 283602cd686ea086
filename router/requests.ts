import { isRefusal, Refusal } from '../common/errors.js'
import { type Json, parseJson } from '../common/json.js'
import type { Runtime } from '../runtime/runtime.js'
import { readPayload } from './readings/payloads.js'

/** Reads the JSON of a message to the router, within the limits. An empty message is `null`. */
export function readRequest(payload: Buffer, { limits, drops }: Runtime): Json {
  try {
    if (payload.length > limits.maxRequestBytes) {
      throw new Refusal(
        'too_large',
        `The message is over ${limits.maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`,
      )
    }
    const isBlank = payload.length < 8 && payload.toString().trim() === ''
    return isBlank ? null : parseJson(payload, limits.maxJsonDepth)
  } catch (error) {
    if (isRefusal(error, 'too_large')) drops.record('request_too_large', {}, error.message)
    throw error
  }
}

/** For messages that may be anything: JSON or bare text as firmware writes them, and `null` for all else. */
export function readLoosely(payload: Buffer, { limits }: Runtime): Json {
  try {
    return readPayload(payload, limits)
  } catch {
    return null
  }
}

/** For a dialect whose messages are text. */
export function readText(payload: Buffer, { limits }: Runtime): string {
  if (payload.length <= limits.maxRequestBytes) return payload.toString()
  throw new Refusal('too_large', `The message is over ${limits.maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`)
}
