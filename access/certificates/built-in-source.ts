import { X509Certificate } from 'node:crypto'
import { DAY } from '../../common/clock.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Versioned } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { CertificateAuthority } from './authority.js'
import { expiryOf } from './expiry.js'
import { type KeyPair, type KeyType, NO_EXPIRY, newKey } from './issuing.js'
import { canonicalName, hostNames, namesIn } from './names.js'
import type { CertificateSource } from './source.js'

const RECORDS = { ec: 'tls/server', rsa: 'tls/server-rsa' }
const LIFETIME = 800 * DAY
// Half the life, so that a device whose clock runs months ahead of the server's still accepts it.
const RENEW_WITH_LEFT = LIFETIME / 2
// A clock that shows a time before this code was written is wrong.
export const EARLIEST_NOW = Date.UTC(2026, 0)

/**
 * One of the server's certificates from the built-in CA, kept in the store and issued again whenever it no longer fits.
 * Its key is the same for all nodes and is replaced only on demand, since small devices pin it.
 */
export class BuiltInSource implements CertificateSource {
  readonly #runtime: Runtime
  readonly #authority: CertificateAuthority
  readonly #names: readonly string[]
  readonly #type: KeyType
  #pair: KeyPair | undefined
  /** Kept, so that each try at a store that is full does not make another. */
  #proposedKey: string | undefined

  constructor(runtime: Runtime, authority: CertificateAuthority, names: readonly string[], type: KeyType) {
    this.#runtime = runtime
    this.#authority = authority
    this.#names = names
    this.#type = type
  }

  async obtain(): Promise<KeyPair> {
    const { store, clock } = this.#runtime
    const names = [...new Set([...this.#names, ...hostNames()].map(canonicalName))]
    const now = clock.now()
    // The key is stored already, so a store that is down need not hold up a renewal.
    const stored = await retryOnConflict(() => this.#loadOrCreate(names, now)).catch((error) => {
      if (!this.#pair) throw error
    })
    if (stored && stored.value.key !== this.#pair?.key) this.#pair = stored.value
    const pair = this.#pair as KeyPair
    if (this.#fits(pair, names, now)) return pair

    this.#pair = await this.#issue(names, now, pair.key)
    // With the version, so that it cannot bring back a key that has just been replaced.
    if (stored) store.commitInBackground(new Change().putJson(RECORDS[this.#type], this.#pair, stored.version))
    return this.#pair
  }

  /** Stages a new key, and gives it. Each node then issues a certificate for it, with its own names. */
  async stageReplacement(change: Change): Promise<string> {
    const pair = await this.#issue(['localhost'], this.#runtime.clock.now(), await newKey(this.#type))
    change.putJson(RECORDS[this.#type], pair)
    return pair.key
  }

  /** A key is shown to no client before it is stored. Of nodes that make one at once, the first to store it wins. */
  async #loadOrCreate(names: string[], now: number): Promise<Versioned<KeyPair>> {
    const { store } = this.#runtime
    const stored = await store.getJson<KeyPair>(RECORDS[this.#type])
    if (stored) return stored
    this.#proposedKey ??= this.#pair?.key ?? (await newKey(this.#type))
    const pair = await this.#issue(names, now, this.#proposedKey)
    const change = new Change().putJson(RECORDS[this.#type], pair, 0)
    change.mayUseReserve = true
    await store.commit(change)
    this.#proposedKey = undefined
    return { value: pair, version: change.position }
  }

  #issue(names: string[], now: number, key: string): Promise<KeyPair> {
    // A server that does not know the date cannot choose one that its devices will find in the future.
    const expiresAt = now < EARLIEST_NOW ? NO_EXPIRY : now + LIFETIME
    return this.#authority.issueServerCertificate(names, expiresAt, key)
  }

  #fits({ cert }: KeyPair, names: string[], now: number): boolean {
    const certificate = new X509Certificate(cert)
    const expiry = expiryOf(certificate)
    const present = namesIn(certificate)
    return (
      (expiry === NO_EXPIRY ? now < EARLIEST_NOW : expiry - now > RENEW_WITH_LEFT) &&
      present.length === names.length &&
      names.every((name) => present.includes(name)) &&
      certificate.verify(new X509Certificate(this.#authority.caPem).publicKey)
    )
  }
}
