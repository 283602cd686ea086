import { createPublicKey, hash, X509Certificate } from 'node:crypto'
import { DEFAULT_CIPHERS, type SecureContextOptions } from 'node:tls'
import { type Cancel, DAY, SECOND } from '../../common/clock.js'
import { isRefusal, messageOf, Refusal } from '../../common/errors.js'
import { Signal } from '../../common/signal.js'
import { isoTime } from '../../common/time.js'
import { Change } from '../../persistence/change.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { CertificateAuthority } from './authority.js'
import { BuiltInSource } from './built-in-source.js'
import { expiryOf } from './expiry.js'
import { FileSource } from './file-source.js'
import type { KeyPair, KeyType } from './issuing.js'
import { isValidFor, namesIn } from './names.js'
import type { CertificateSource } from './source.js'

// Often, because a board gets its address and its time from the network just after the server has started.
const CHECK_INTERVAL = 15 * SECOND
const WARN_WITH_LEFT = 7 * DAY
// Node prefers RSA, which would show another key to clients that have pinned the ECDSA one. RSA key exchange has no
// forward secrecy, and the certificate does not allow it.
const ECDSA_FIRST = `${DEFAULT_CIPHERS}:+aRSA:!kRSA`

export interface ServerCertificateOptions {
  runtime: Runtime
  authority: CertificateAuthority
  /** Names and addresses beside the host's own. */
  names: readonly string[]
  certFile?: string
  keyFile?: string
  chainFile?: string
}

/** The certificate that the TLS listeners show, kept fit for as long as the server runs. */
export class ServerCertificate {
  /** Fires when `tlsOptions` has changed. */
  readonly renewed = new Signal()
  readonly #runtime: Runtime
  readonly #authority: CertificateAuthority
  readonly #source: CertificateSource
  /** The operator's own certificate has none beside it. */
  readonly #rsaSource: BuiltInSource | undefined
  readonly #replacements: FeedChannel<null>
  #rsa: KeyPair | undefined
  #prepared: Promise<void> | undefined
  #lastCheck = Promise.resolve()
  #served: { pair: KeyPair; certificate: X509Certificate } | undefined
  #cancelCheck: Cancel | undefined
  #lastWarning: string | undefined

  constructor({ runtime, authority, names, certFile, keyFile, chainFile }: ServerCertificateOptions) {
    this.#runtime = runtime
    this.#authority = authority
    this.#replacements = new FeedChannel(runtime, 'server-key', () => this.#served && this.#checkInTurn())
    if (certFile || keyFile || chainFile) {
      this.#source = new FileSource(certFile, keyFile, chainFile)
    } else {
      this.#source = new BuiltInSource(runtime, authority, names, 'ec')
      this.#rsaSource = new BuiltInSource(runtime, authority, names, 'rsa')
    }
  }

  async start(): Promise<void> {
    this.#serve(await this.#source.obtain())
    this.#warn(this.expiryWarning)
    this.#checkLater()
  }

  stop(): void {
    this.#cancelCheck?.()
    this.#cancelCheck = undefined
  }

  /**
   * To be awaited before a handshake; it never rejects. An RSA key takes a small board seconds to make, so the first
   * TLS client asks for it and the start does not. If it is slow to come, ECDSA alone is served meanwhile.
   */
  prepare(): Promise<void> {
    const { clock, limits } = this.#runtime
    this.#prepared ??= new Promise((resolve) => {
      if (!this.#rsaSource) return resolve()
      const cancel = clock.after((limits.loginTimeoutSeconds * SECOND) / 2, resolve)
      void this.#checkInTurn().then(cancel).then(resolve)
    })
    return this.#prepared
  }

  /** Checks at once, and logs the outcome even if it is the same as the last. It never rejects. */
  async reload(): Promise<void> {
    const before = this.current.cert
    this.#lastWarning = undefined
    await this.#checkInTurn()
    if (this.current.cert === before) this.#runtime.log.info({}, "The server's certificate is unchanged")
  }

  /** Resolves once every node shows the new keys, with the SHA-256 of each public one, in base64. */
  async replaceKeys({ newCa = false }): Promise<Record<KeyType, string>> {
    const { store, nodes } = this.#runtime
    if (!(this.#source instanceof BuiltInSource && this.#rsaSource)) {
      const fix = 'Have its issuer revoke it, and put a new certificate and key in those files'
      throw new Refusal('conflict', `The server shows the certificate in SIGNALBOX_TLS_CERT. ${fix}`)
    }
    const change = new Change()
    if (newCa) await this.#authority.stageReplacement(change)
    const [ec, rsa] = [await this.#source.stageReplacement(change), await this.#rsaSource.stageReplacement(change)]
    this.#replacements.post(change, null)
    await store.commit(change)
    await this.#checkInTurn()
    if (this.current.key !== ec)
      throw new Refusal('conflict', 'The new keys are stored, but not yet in use. The log says why')
    await nodes.appliedEverywhere()
    return { ec: pinOf(ec), rsa: pinOf(rsa) }
  }

  get isBuiltIn(): boolean {
    return this.#rsaSource !== undefined
  }

  get tlsOptions(): SecureContextOptions {
    if (!this.#rsa) return this.current
    const pairs = [this.current, this.#rsa]
    return { cert: pairs.map(({ cert }) => cert), key: pairs.map(({ key }) => key), ciphers: ECDSA_FIRST }
  }

  /** The built-in CA's, whoever has signed the server's own. */
  get caPem(): string {
    return this.#authority.caPem
  }

  get current(): KeyPair {
    return this.#started.pair
  }

  get names(): string[] {
    return namesIn(this.#started.certificate)
  }

  covers(name: string): boolean {
    return isValidFor(this.#started.certificate, name)
  }

  get #started(): { pair: KeyPair; certificate: X509Certificate } {
    if (!this.#served) throw new Error('The server certificate has not been started')
    return this.#served
  }

  #serve(pair: KeyPair): void {
    this.#served = { pair, certificate: new X509Certificate(pair.cert) }
  }

  #checkLater(): void {
    this.#cancelCheck = this.#runtime.clock.after(CHECK_INTERVAL, async () => {
      await this.#checkInTurn()
      if (this.#cancelCheck) this.#checkLater()
    })
  }

  /** A slow reading of old files must not overtake a later one. */
  #checkInTurn(): Promise<void> {
    this.#lastCheck = this.#lastCheck.then(() => this.#check())
    return this.#lastCheck
  }

  async #check(): Promise<void> {
    try {
      await this.#authority.reload().catch((error) => isRefusal(error, 'store_unavailable') || Promise.reject(error))
      const pair = await this.#source.obtain()
      if (!this.#cancelCheck) return
      if (pair.cert !== this.current.cert) this.#replace(pair)
      if (this.#prepared) await this.#checkRsa()
      this.#warn(this.expiryWarning)
    } catch (error) {
      if (this.#cancelCheck) this.#warn(`${messageOf(error)}. The present certificate stays in use`)
    }
  }

  async #checkRsa(): Promise<void> {
    const pair = await this.#rsaSource?.obtain().catch((error) => {
      throw new Error(`Cannot issue the RSA certificate: ${messageOf(error)}`)
    })
    if (pair === this.#rsa) return
    this.#rsa = pair
    this.renewed.emit()
  }

  #replace(pair: KeyPair): void {
    this.#serve(pair)
    const expiresAt = isoTime(expiryOf(this.#started.certificate))
    this.#runtime.log.info({ names: this.names, expiresAt }, 'The server has a new certificate')
    this.renewed.emit()
  }

  /** The built-in one gets this old only if it cannot be renewed. The CA never expires. */
  get expiryWarning(): string | undefined {
    const expiry = expiryOf(this.#started.certificate)
    const left = expiry - this.#runtime.clock.now()
    if (left > WARN_WITH_LEFT) return undefined
    const verb = left > 0 ? 'expires' : 'expired'
    if (this.isBuiltIn)
      return `The server's certificate ${verb} at ${isoTime(expiry)}, and was not renewed. The log says why`
    return `The certificate in SIGNALBOX_TLS_CERT ${verb} at ${isoTime(expiry)}. Replace the files; no restart is needed`
  }

  /** Says each thing once, not at every check. */
  #warn(message: string | undefined): void {
    if (message && message !== this.#lastWarning) this.#runtime.log.warn({}, message)
    this.#lastWarning = message
  }
}

function pinOf(privateKey: string): string {
  return hash('sha256', createPublicKey(privateKey).export({ type: 'spki', format: 'der' }), 'base64')
}
