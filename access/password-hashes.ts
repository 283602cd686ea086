import { createHash, pbkdf2, randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { promisify } from 'node:util'
import { KeyedMutex } from '../common/keyed-mutex.js'

/** A stored password: our own `scrypt$…`, or one of Mosquitto's three forms. */
interface StoredHash {
  expected: Buffer
  derive(password: Buffer): Promise<Buffer>
}

const BASE64 = '([A-Za-z0-9+/]+={0,2})'
const SHA512 = new RegExp(`^\\$6\\$${BASE64}\\$${BASE64}$`)
const PBKDF2 = new RegExp(`^\\$7\\$([1-9]\\d*)\\$${BASE64}\\$${BASE64}$`)
const ARGON2ID = new RegExp(`^\\$argon2id\\$v=19\\$m=(\\d+),t=([1-9]\\d*),p=([1-9]\\d*)\\$${BASE64}\\$${BASE64}$`)
/** Beyond these, one login would hold up all others for seconds. */
const MOST = { iterations: 2_000_000, kibibytes: 262_144, passes: 10, lanes: 16 }

/** One at a time: hashing runs on the same four threads as the embedded store's writes. */
const hashing = new KeyedMutex()

const bytesOf = (base64 = ''): Buffer => Buffer.from(base64, 'base64')

function stretch(password: string, salt: string): Promise<Buffer> {
  // An accented letter is encoded differently by different keyboards.
  return promisify<string, string, number, Buffer>(scrypt)(password.normalize('NFKC'), salt, 32)
}

function readOwn(text: string): StoredHash {
  const [, salt = '', hash] = text.split('$')
  return { expected: bytesOf(hash), derive: (password) => stretch(password.toString(), salt) }
}

function readSha512(text: string): StoredHash | undefined {
  const [salt, expected] = SHA512.exec(text)?.slice(1).map(bytesOf) ?? []
  if (!salt || expected?.length !== 64) return undefined
  return { expected, derive: async (password) => createHash('sha512').update(password).update(salt).digest() }
}

function readPbkdf2(text: string): StoredHash | undefined {
  const [, iterations, salt, hash] = PBKDF2.exec(text) ?? []
  const expected = bytesOf(hash)
  if (expected.length !== 64 || Number(iterations) > MOST.iterations) return undefined
  return {
    expected,
    derive: (password) => promisify(pbkdf2)(password, bytesOf(salt), Number(iterations), 64, 'sha512'),
  }
}

function readArgon2id(text: string): StoredHash | undefined {
  const fields = ARGON2ID.exec(text)?.slice(1) ?? []
  const [memoryCost = 0, timeCost = 0, parallelism = 0] = fields.map(Number)
  const [salt, expected] = [bytesOf(fields[3]), bytesOf(fields[4])]
  if (salt.length < 8 || expected.length < 16 || memoryCost < 8 * parallelism) return undefined
  if (memoryCost > MOST.kibibytes || timeCost > MOST.passes || parallelism > MOST.lanes) return undefined
  const options = { memoryCost, timeCost, parallelism, salt, outputLen: expected.length }
  return { expected, derive: async (password) => (await import('@node-rs/argon2')).hashRaw(password, options) }
}

function readMosquittos(text: string): StoredHash | undefined {
  return readSha512(text) ?? readPbkdf2(text) ?? readArgon2id(text)
}

export function isMosquittoHash(text: string): boolean {
  return readMosquittos(text) !== undefined
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16).toString('base64url')
  return `scrypt$${salt}$${(await hashing.run('', () => stretch(password, salt))).toString('base64url')}`
}

/** With nothing stored it is false, and takes as long as for a wrong password. */
export async function isPassword(password: Buffer, stored: string | null): Promise<boolean> {
  const { expected, derive } = readMosquittos(stored ?? '') ?? readOwn(stored ?? '')
  const derived = await hashing.run('', () => derive(password))
  return derived.length === expected.length && timingSafeEqual(derived, expected)
}
