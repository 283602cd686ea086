import { hash } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import type { Proof } from '../../../access/logins.js'
import { sameHash } from '../../../access/secrets.js'
import type { LoginThrottle } from '../../../access/throttle.js'
import { clientAddress } from '../../../common/addresses.js'
import { MINUTE } from '../../../common/clock.js'
import { isRefusal, Refusal } from '../../../common/errors.js'
import { quote } from '../../../common/text.js'
import { isoTime } from '../../../common/time.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { AccessKey, AccessKeys } from './access-keys.js'
import { type Reading, readingsOf, type Signature, signatureOf } from './signed-request.js'

const SKEW_MINUTES = 15
const SKEW_MS = SKEW_MINUTES * MINUTE

interface Parts {
  runtime: Runtime
  keys: AccessKeys
  throttle: LoginThrottle
}

/** Loaded on first use: most servers never see a signature. */
let signing: Promise<typeof import('./signer.js')> | undefined

/** Checks signed requests. As with tokens, wrong ones are slowed and a right one never is. */
export class Verifier {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Whether it is worth reading the body. */
  screen(request: IncomingMessage): Promise<unknown> {
    return this.#throttled(request, async () => this.#read(request))
  }

  verify(request: IncomingMessage, body: Buffer | string = ''): Promise<Proof> {
    return this.#throttled(request, async () => {
      const { claimed, key } = this.#read(request)
      const bodyHash = hash('sha256', body)
      if ((request.headers['x-amz-content-sha256'] ?? bodyHash) !== bodyHash)
        throw new Refusal('unauthorized', "X-Amz-Content-Sha256 is not the body's hash. The body must be signed")
      signing ??= import('./signer.js')
      const signer = new (await signing).Signer(key, claimed)
      const readings = readingsOf(request, claimed)
      const isValid = (): boolean => this.#parts.keys.find(key.accessKeyId) !== undefined
      for (const reading of readings)
        if (sameHash(claimed.value, await signer.sign(reading, bodyHash))) return { name: key.user, isValid }
      const { path, headers } = readings[0] as Reading
      throw new Refusal(
        'unauthorized',
        `The signature does not match. Check the secret key. A proxy must not change the host or the path, which arrived as ${quote(headers.host + path)}`,
      )
    })
  }

  #read(request: IncomingMessage): { claimed: Signature; key: AccessKey } {
    const { runtime, keys } = this.#parts
    const claimed = signatureOf(request)
    const { signedAt, lifetimeMs } = claimed
    const now = runtime.clock.now()
    const times = `It was signed at ${isoTime(signedAt)}, and the server's time is ${isoTime(now)}`
    if (lifetimeMs !== undefined && now > signedAt + lifetimeMs)
      throw new Refusal('unauthorized', `The presigned URL has expired. ${times}`)
    if (signedAt > now + SKEW_MS || (lifetimeMs === undefined && now > signedAt + SKEW_MS))
      throw new Refusal('unauthorized', `The signature is over ${SKEW_MINUTES} minutes off. ${times}`)
    const key = keys.find(claimed.accessKeyId)
    if (!key) throw new Refusal('unauthorized', 'The access key is unknown. POST /users/<name>/access-keys makes one')
    return { claimed, key }
  }

  async #throttled<Result>(request: IncomingMessage, check: () => Promise<Result>): Promise<Result> {
    try {
      return await check()
    } catch (error) {
      if (isRefusal(error))
        await this.#parts.throttle.attempt(clientAddress(request), 'a signature', async () => undefined)
      throw error
    }
  }
}
