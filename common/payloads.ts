import { decodeText } from './text.js'

/** A payload for JSON: as text if it is UTF-8, and else in base64. If it `isCut`, half a character at its end is dropped. */
export function payloadView(payload: Buffer, isCut = false): { payload: string; encoding: 'utf8' | 'base64' } {
  try {
    const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
    return { payload: decoder.decode(payload, { stream: isCut }), encoding: 'utf8' }
  } catch {
    return { payload: payload.toString('base64'), encoding: 'base64' }
  }
}

/** The text of a payload that is JSON, in whatever encoding. */
export function jsonTextOf(payload: Buffer): string | undefined {
  try {
    const text = decodeText(payload).replace(/\0$/, '')
    JSON.parse(text)
    return text
  } catch {
    return undefined
  }
}
