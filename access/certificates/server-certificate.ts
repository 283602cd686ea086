import { X509Certificate } from 'node:crypto'
import { type Cancel, DAY, SECOND } from '../../common/clock.js'
import { messageOf } from '../../common/errors.js'
import { Signal } from '../../common/signal.js'
import { isoTime } from '../../common/time.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { CertificateAuthority } from './authority.js'
import { BuiltInSource } from './built-in-source.js'
import { expiryOf } from './expiry.js'
import { FileSource } from './file-source.js'
import type { KeyPair } from './issuing.js'
import { isValidFor, namesIn } from './names.js'
import type { CertificateSource } from './source.js'

// Often, because a board gets its address and its time from the network just after the server has started.
const CHECK_INTERVAL = 15 * SECOND
const WARN_WITH_LEFT = 7 * DAY

export interface ServerCertificateOptions {
  runtime: Runtime
  authority: CertificateAuthority
  /** Names and addresses beside the host's own. */
  names: readonly string[]
  certFile?: string
  keyFile?: string
}

/** The certificate that the TLS listeners show, kept fit for as long as the server runs. */
export class ServerCertificate {
  /** Fires when `current` has changed. */
  readonly renewed = new Signal()
  readonly #runtime: Runtime
  readonly #source: CertificateSource
  #served: { pair: KeyPair; certificate: X509Certificate } | undefined
  #cancelCheck: Cancel | undefined
  #lastWarning: string | undefined

  constructor({ runtime, authority, names, certFile, keyFile }: ServerCertificateOptions) {
    this.#runtime = runtime
    this.#source =
      certFile || keyFile ? new FileSource(certFile, keyFile) : new BuiltInSource(runtime, authority, names)
  }

  async start(): Promise<void> {
    this.#serve(await this.#source.obtain())
    this.#warn(this.#expiryWarning())
    this.#checkLater()
  }

  stop(): void {
    this.#cancelCheck?.()
    this.#cancelCheck = undefined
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
    this.#cancelCheck = this.#runtime.clock.after(CHECK_INTERVAL, () => this.#check())
  }

  async #check(): Promise<void> {
    try {
      const pair = await this.#source.obtain()
      if (!this.#cancelCheck) return
      if (pair.cert !== this.current.cert) this.#replace(pair)
      this.#warn(this.#expiryWarning())
    } catch (error) {
      this.#warn(`${messageOf(error)}. The present certificate stays in use`)
    }
    if (this.#cancelCheck) this.#checkLater()
  }

  #replace(pair: KeyPair): void {
    this.#serve(pair)
    const expiresAt = isoTime(expiryOf(this.#started.certificate))
    this.#runtime.log.info({ names: this.names, expiresAt }, 'The server has a new certificate')
    this.renewed.emit()
  }

  /** Only the operator's own certificate ever gets this old. */
  #expiryWarning(): string | undefined {
    const expiry = expiryOf(this.#started.certificate)
    const left = expiry - this.#runtime.clock.now()
    if (left > WARN_WITH_LEFT) return undefined
    const verb = left > 0 ? 'expires' : 'expired'
    return `The certificate in SIGNALBOX_TLS_CERT ${verb} at ${isoTime(expiry)}. Replace the files; no restart is needed`
  }

  /** Says each thing once, not at every check. */
  #warn(message: string | undefined): void {
    if (message && message !== this.#lastWarning) this.#runtime.log.warn({}, message)
    this.#lastWarning = message
  }
}
