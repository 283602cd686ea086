import { randomBytes } from 'node:crypto'
import { Signal } from '../../common/signal.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Store } from '../../persistence/store.js'
import type { Runtime } from '../../runtime/runtime.js'
import { certify, issue, type KeyPair, NO_EXPIRY, requestedKey } from './issuing.js'

const AUTHORITY_KEY = 'tls/authority'

/**
 * The built-in CA. Neither it nor a device's certificate expires: both are flashed into devices that nobody visits, and
 * a device loses its access when its fingerprint is removed.
 */
export class CertificateAuthority {
  /** Fires when `reload` has found another. */
  readonly replaced = new Signal()
  readonly #store: Store
  #pair: KeyPair | undefined

  constructor({ store }: Runtime) {
    this.#store = store
  }

  async start(): Promise<void> {
    this.#pair = await retryOnConflict(async () => {
      const stored = await this.#store.getJson<KeyPair>(AUTHORITY_KEY)
      if (stored) return stored.value
      const pair = await newAuthority()
      await this.#store.commit(new Change().putJson(AUTHORITY_KEY, pair, 0))
      return pair
    })
  }

  /** Each node goes by it from its next `reload`. */
  async stageReplacement(change: Change): Promise<void> {
    change.putJson(AUTHORITY_KEY, await newAuthority())
  }

  async reload(): Promise<void> {
    const stored = await this.#store.getJson<KeyPair>(AUTHORITY_KEY)
    if (!stored || stored.value.cert === this.caPem) return
    this.#pair = stored.value
    this.replaced.emit()
  }

  get caPem(): string {
    return this.#signer.cert
  }

  async issueDeviceCertificate(deviceId: string): Promise<{ certificatePem: string; privateKeyPem: string }> {
    const { cert, key } = await issue(
      { commonName: deviceId, purpose: { for: 'device' }, expiresAt: NO_EXPIRY },
      this.#signer,
    )
    return { certificatePem: cert, privateKeyPem: key }
  }

  /** Takes only the key from the request: a name of the requester's choice would carry this CA's word. */
  async signDeviceRequest(commonName: string, requestPem: string): Promise<string> {
    const key = await requestedKey(requestPem)
    return certify({ commonName, purpose: { for: 'device' }, expiresAt: NO_EXPIRY }, key, this.#signer)
  }

  issueServerCertificate(names: readonly string[], expiresAt: number, key?: string): Promise<KeyPair> {
    return issue({ commonName: 'Signalbox server', purpose: { for: 'server', names }, expiresAt, key }, this.#signer)
  }

  get #signer(): KeyPair {
    if (!this.#pair) throw new Error('The certificate authority has not been started')
    return this.#pair
  }
}

function newAuthority(): Promise<KeyPair> {
  // Trust stores look a CA up by name, so two installations must not share one.
  const commonName = `Signalbox CA ${randomBytes(4).toString('hex')}`
  return issue({ commonName, purpose: { for: 'authority' }, expiresAt: NO_EXPIRY })
}
