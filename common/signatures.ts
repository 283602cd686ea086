import { type KeyObject, sign, verify } from 'node:crypto'
import canonicalize from 'canonicalize'
import type { JsonObject } from './json.js'

export const SIGNATURE_KEYS = ['nonce', 'issuedAt', 'deviceId', 'signature'] as const

/** The topic, a newline, and the message as RFC 8785 JSON. */
function signedBytes(topic: string, message: JsonObject): Buffer {
  return Buffer.from(`${topic}\n${canonicalize(message)}`)
}

export function withSignature(topic: string, message: JsonObject, privateKey: KeyObject): JsonObject {
  return { ...message, signature: sign(null, signedBytes(topic, message), privateKey).toString('base64') }
}

export function hasGoodSignature(topic: string, { signature, ...message }: JsonObject, publicKey: KeyObject): boolean {
  try {
    return (
      typeof signature === 'string' &&
      verify(null, signedBytes(topic, message), publicKey, Buffer.from(signature, 'base64'))
    )
  } catch {
    return false
  }
}

/** RFC 8785 has no form for some strings that JSON allows. */
export function canBeSigned(message: JsonObject): boolean {
  try {
    return canonicalize(message) !== undefined
  } catch {
    return false
  }
}
