import { X509Certificate } from 'node:crypto'
import { DAY } from '../../common/clock.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { CertificateAuthority } from './authority.js'
import { expiryOf } from './expiry.js'
import { type KeyPair, NO_EXPIRY } from './issuing.js'
import { canonicalName, hostNames, namesIn } from './names.js'
import type { CertificateSource } from './source.js'

const SERVER_KEY = 'tls/server'
const LIFETIME = 800 * DAY
// Half the life, so that a device whose clock runs months ahead of the server's still accepts it.
const RENEW_WITH_LEFT = LIFETIME / 2
// A clock that shows a time before this code was written is wrong.
const EARLIEST_NOW = Date.UTC(2026, 0)

/** The server's certificate from the built-in CA, kept in the store and replaced whenever it no longer fits. */
export class BuiltInSource implements CertificateSource {
  readonly #runtime: Runtime
  readonly #authority: CertificateAuthority
  readonly #names: readonly string[]
  #pair: KeyPair | undefined

  constructor(runtime: Runtime, authority: CertificateAuthority, names: readonly string[]) {
    this.#runtime = runtime
    this.#authority = authority
    this.#names = names
  }

  async obtain(): Promise<KeyPair> {
    const { store, clock } = this.#runtime
    const names = [...new Set([...this.#names, ...hostNames()].map(canonicalName))]
    const now = clock.now()
    this.#pair ??= (await store.getJson<KeyPair>(SERVER_KEY))?.value
    if (this.#pair && this.#fits(this.#pair, names, now)) return this.#pair

    // A server that does not know the date cannot choose one that its devices will find in the future.
    const expiresAt = now < EARLIEST_NOW ? NO_EXPIRY : now + LIFETIME
    this.#pair = await this.#authority.issueServerCertificate(names, expiresAt)
    // The stored copy only spares the next start the signing, so a store that is down must not hold up a renewal.
    store.commitInBackground(new Change().putJson(SERVER_KEY, this.#pair))
    return this.#pair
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
