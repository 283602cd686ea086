import { createHash, createHmac, type Hash, type Hmac } from 'node:crypto'
import { getCanonicalHeaders, getSigningKey, SignatureV4Base } from '@smithy/signature-v4'
import type { AccessKey } from './access-keys.js'
import { ALGORITHM, type Reading, type Signature } from './signed-request.js'

/** Node's SHA-256, in the shape that the library asks for. */
class Sha256 {
  readonly #hash: Hash | Hmac

  constructor(key?: string | ArrayBuffer | ArrayBufferView) {
    this.#hash = key === undefined ? createHash('sha256') : createHmac('sha256', key as string | Uint8Array)
  }

  update(data: string | ArrayBuffer | ArrayBufferView): void {
    this.#hash.update(data as string | Uint8Array)
  }

  async digest(): Promise<Uint8Array> {
    return this.#hash.digest()
  }
}

/** The library's own `sign` and `presign` add fields of their own, which a request from another SDK may not have. */
export class Signer extends SignatureV4Base {
  readonly #key: AccessKey
  readonly #claimed: Signature

  constructor(key: AccessKey, claimed: Signature) {
    super({ credentials: key, region: claimed.region, service: claimed.service, sha256: Sha256 })
    this.#key = key
    this.#claimed = claimed
  }

  /** The signature that the key's holder would have made. */
  async sign(reading: Reading, bodyHash: string): Promise<string> {
    const { day, region, service, longDate, scope, signedHeaders } = this.#claimed
    const request = { ...reading, protocol: '', hostname: '' }
    const headers = getCanonicalHeaders(request, undefined, new Set(signedHeaders))
    const canonical = this.createCanonicalRequest(request, headers, bodyHash)
    const text = await this.createStringToSign(longDate, scope, canonical, ALGORITHM)
    const signingKey = await getSigningKey(Sha256, this.#key, day, region, service)
    return createHmac('sha256', signingKey).update(text).digest('hex')
  }
}
