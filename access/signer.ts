import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject } from 'node:crypto'
import type { JsonObject } from '../common/json.js'
import { withSignature } from '../common/signatures.js'
import { isoTime } from '../common/time.js'
import { Change, retryOnConflict } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'

const KEY = 'meta/signing-key'

/** The server's Ed25519 key, with which it signs commands. */
export class Signer {
  readonly #runtime: Runtime
  #privateKey: KeyObject | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  async start(): Promise<void> {
    const { store } = this.#runtime
    this.#privateKey = await retryOnConflict(async () => {
      const stored = await store.get(KEY)
      if (stored) return createPrivateKey(stored.value)
      const { privateKey } = generateKeyPairSync('ed25519')
      await store.commit(new Change().put(KEY, privateKey.export({ type: 'pkcs8', format: 'pem' }), 0))
      return privateKey
    })
  }

  get publicKeyPem(): string {
    return createPublicKey(this.#privateKey as KeyObject)
      .export({ type: 'spki', format: 'pem' })
      .toString()
  }

  sign(topic: string, message: JsonObject, { deviceId, nonce }: { deviceId: string; nonce: string }): JsonObject {
    const issuedAt = isoTime(this.#runtime.clock.now())
    return withSignature(topic, { ...message, nonce, issuedAt, deviceId }, this.#privateKey as KeyObject)
  }
}
