import { messageOf, Refusal } from '../../common/errors.js'
import { checkJson, type Json, parseJson } from '../../common/json.js'
import type { Limits } from '../../common/limits.js'
import { decodeText, printable, quote, shorten } from '../../common/text.js'

const MAX_TEXT_LENGTH = 1000
/** A string, which stays as it is, or what `printf` and Python write for a number that is none. */
const NON_NUMBER = /("(?:[^"\\]|\\.)*"?)|[+-]?\b(?:nan|inf(?:inity)?)\b/gis
const OPENING_BRACE = 0x7b
/** How JSON begins. A line of a log, such as `[INFO] up`, does not. */
const STRUCTURE = /^(?:\{|\[\s*(?:[[\]{"\d-]|(?:nan|inf|infinity|null|true|false)\b))/i
const SCALAR = /^(?:["\d+-]|(?:true|false|null|nan|inf|infinity)$)/i
const BINARY = /[^\P{Cc}\t\r\n]/u

/**
 * Reads a payload as firmware writes it: JSON in which `nan` and `inf` count as missing, or else bare text. An empty one
 * is `null`. Throws a refusal for what cannot be read.
 */
export function readPayload(payload: Buffer, { maxRequestBytes, maxJsonDepth }: Limits): Json {
  if (payload.length > maxRequestBytes)
    throw new Refusal('too_large', `It is over ${maxRequestBytes} bytes (SIGNALBOX_MAX_REQUEST_BYTES)`)
  // Bare words are common, and an exception for each would cost more than all else that is done with them.
  const bare = payload[0] === OPENING_BRACE ? undefined : textOf(payload)
  if (bare !== undefined && !STRUCTURE.test(bare) && !SCALAR.test(bare)) return bareText(bare)
  try {
    return parseJson(payload, maxJsonDepth)
  } catch (error) {
    if (error instanceof Refusal && error.code === 'too_large') throw error
    const text = bare ?? textOf(payload)
    const value = withoutNonNumbers(text, maxJsonDepth)
    if (value !== undefined) return value
    if (STRUCTURE.test(text)) throw error
    return bareText(text)
  }
}

/** For a message about it. */
export function startOf(payload: Buffer): string {
  const start = shorten(payload.toString('utf8', 0, 250), 60)
  return start.includes('\ufffd') ? `with the bytes ${payload.toString('hex', 0, 16)}` : quote(start)
}

function textOf(payload: Buffer): string {
  try {
    // Firmware in C often sends the string's terminator too.
    return decodeText(payload).replace(/\0$/, '').trim()
  } catch (error) {
    throw new Refusal('invalid_json', `Not text: ${printable(messageOf(error))}`)
  }
}

function bareText(text: string): Json {
  if (BINARY.test(text)) throw new Refusal('invalid_json', 'It is neither JSON nor text')
  if (text.length > MAX_TEXT_LENGTH)
    throw new Refusal('too_large', `It is not JSON, and bare text may have ${MAX_TEXT_LENGTH} characters`)
  return text === '' ? null : text
}

function withoutNonNumbers(text: string, maxDepth: number): Json | undefined {
  try {
    // JSON reads 1e999 as infinity, which is then left out. An array keeps its places.
    const marked = text.replace(NON_NUMBER, (_all, string?: string) => string ?? '1e999')
    const value = JSON.parse(marked, function (this: unknown, _key, each) {
      if (typeof each !== 'number' || Number.isFinite(each)) return each
      return Array.isArray(this) ? null : undefined
    })
    checkJson(value, maxDepth)
    return value ?? null
  } catch {
    return undefined
  }
}
