import { createHash } from 'node:crypto'
import type { Span } from './backend.js'

const UNSAFE = /[^A-Za-z0-9_.:-]/g
const HAS_UNSAFE = new RegExp(UNSAFE.source)
const PLAIN_PATH = /^[A-Za-z0-9_.:/-]*$/
const MAX_PART_LENGTH = 400
const ABOVE_ALL = '\x7f'

/** Any text as one level of a key. The mapping is one to one, and keeps prefixes. */
export function escapeKey(text: string): string {
  if (!HAS_UNSAFE.test(text)) return text
  return text.replace(UNSAFE, (char) => `%${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** Like `escapeKey`, but each `/` stays as the end of a level. */
export function escapePath(path: string): string {
  return PLAIN_PATH.test(path) ? path : path.split('/').map(escapeKey).join('/')
}

export function unescapeKey(part: string): string {
  return part.replace(/%([0-9a-f]{4})/g, (_, code) => String.fromCharCode(Number.parseInt(code, 16)))
}

/** Cuts an escaped key to `length` characters and a hash, since LMDB's keys end at 1,978 bytes. */
export function boundKey(key: string, length: number): string {
  return key.length <= length ? key : `${key.slice(0, length)}~${createHash('sha256').update(key).digest('base64url')}`
}

/** Text from outside as one level of a key: it cannot reach into another level or grow too long. */
export function keyPart(text: string): string {
  return boundKey(escapeKey(text), MAX_PART_LENGTH)
}

export function under(prefix: string): Span {
  return { from: prefix, to: prefix + ABOVE_ALL }
}

export const EVERYTHING: Span = { from: ' ', to: ABOVE_ALL }

/** The keys that are in both, if any can be. */
export function overlapOf(a: Span, b: Span): Span | undefined {
  const [from, to] = [[a.from, b.from].sort()[1] as string, [a.to, b.to].sort()[0] as string]
  return from < to ? { from, to } : undefined
}

/** The lowest key above `key`. */
export function keyAfter(key: string): string {
  return `${key} `
}
