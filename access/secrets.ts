import { hash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { promisify } from 'node:util'
import { Turns } from '../common/turns.js'

const stretch = promisify<string, string, number, Buffer>(scrypt)
/** One at a time: scrypt runs on the same four threads as the embedded store's writes. */
const stretching = new Turns()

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

export async function hashPassword(password: string, salt = randomBytes(16).toString('base64url')): Promise<string> {
  // An accented letter is encoded differently by different keyboards.
  const stretched = await stretching.take('', () => stretch(password.normalize('NFKC'), salt, 32))
  return `scrypt$${salt}$${stretched.toString('base64url')}`
}

export async function isPassword(password: string, stored: string): Promise<boolean> {
  return sameHash(await hashPassword(password, stored.split('$')[1]), stored)
}
