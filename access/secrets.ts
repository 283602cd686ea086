import { hash, randomBytes, timingSafeEqual } from 'node:crypto'

export function newToken(): string {
  // The prefix keeps a token from starting with "-", which a command line would take for a flag.
  return `sb_${randomBytes(24).toString('base64url')}`
}

/** For tokens, which are checked at every request and are too long to guess. */
export function hashToken(token: string | Buffer, salt = ''): string {
  return hash(
    'sha256',
    typeof token === 'string' ? salt + token : Buffer.concat([Buffer.from(salt), token]),
    'base64url',
  )
}

export function sameHash(a: string, b: string): boolean {
  return a.length === b.length && timingSafeEqual(Buffer.from(a), Buffer.from(b))
}
