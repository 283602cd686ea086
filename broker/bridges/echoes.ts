import { createHash } from 'node:crypto'
import { SECOND } from '../../common/clock.js'
import { Change } from '../../persistence/change.js'
import { under } from '../../persistence/keys.js'
import { lastLevel } from '../../persistence/listing.js'
import type { Runtime } from '../../runtime/runtime.js'
import { decodeProperties, encodeProperties } from '../wire/properties.js'
import type { Publish } from './line.js'

const TAG = 'signalbox-bridge'
/** An echo that has not come after this much time on one connection is no longer expected. */
const ECHO_TIMEOUT_MS = 30 * SECOND

/** Recognizes a bridge's own messages, when the other broker sends them back. */
export interface Echoes {
  /** Notes a message that may come back. It must not leave before the promise resolves, if there is one. */
  expect(message: Publish): Promise<void> | undefined
  isEcho(message: Publish): boolean
}

function digestOf(salt: string, { topic, payload }: Publish): string {
  return createHash('sha256').update(`${salt}\0${topic}\0`).update(payload).digest('base64url').slice(0, 22)
}

/** In MQTT 5 a user property marks them. It fits only its own message, since a reply may copy a request's properties. */
export function taggedEchoes(salt: string, mayEcho: boolean): Echoes {
  return {
    expect(message) {
      if (!mayEcho) return undefined
      const tag = encodeProperties({ userProperties: [[TAG, digestOf(salt, message)]] })
      message.propertyBytes = Buffer.concat([message.propertyBytes, tag])
      return undefined
    },
    isEcho(message) {
      if (!message.propertyBytes.includes(TAG)) return false
      const { userProperties = [] } = decodeProperties(message.propertyBytes, 'PUBLISH')
      return userProperties.some(([name, value]) => name === TAG && value === digestOf(salt, message))
    },
  }
}

/**
 * MQTT 3 has no room for a mark, so each message sent cancels one that arrives with the same topic and payload. The
 * count is stored, as an echo may wait at the other broker while this one restarts.
 */
export class CountedEchoes implements Echoes {
  readonly #runtime: Runtime
  readonly #prefix: string
  readonly #mayEcho: boolean
  /** The keys of the expected echoes, by digest. */
  readonly #keys = new Map<string, string[]>()
  /** Since when each key has been expected, oldest first. */
  readonly #since = new Map<string, number>()

  constructor(runtime: Runtime, prefix: string, mayEcho: boolean) {
    this.#runtime = runtime
    this.#prefix = prefix
    this.#mayEcho = mayEcho
  }

  /** No echo is left if the other broker has lost the session. */
  async load(isResumed: boolean): Promise<this> {
    const { store } = this.#runtime
    await store.settled()
    for (const { key } of await store.list({ ...under(this.#prefix), keysOnly: true })) this.#remember(key)
    if (!isResumed) for (const key of this.#since.keys()) this.#forget(key)
    return this
  }

  expect(message: Publish): Promise<void> | undefined {
    if (!this.#mayEcho) return undefined
    const { store, ids } = this.#runtime
    const key = `${this.#prefix}${ids.next()}/${digestOf('', message)}`
    this.#expire()
    this.#remember(key)
    return store.commit(new Change().put(key, ''))
  }

  isEcho(message: Publish): boolean {
    this.#expire()
    const key = this.#since.size > 0 && this.#keys.get(digestOf('', message))?.[0]
    if (key) this.#forget(key)
    return !!key
  }

  #remember(key: string): void {
    const digest = lastLevel(key)
    if (!this.#keys.get(digest)?.push(key)) this.#keys.set(digest, [key])
    this.#since.set(key, this.#runtime.clock.now())
  }

  /** It is always the oldest of its digest. */
  #forget(key: string): void {
    const keys = this.#keys.get(lastLevel(key))
    keys?.shift()
    if (keys?.length === 0) this.#keys.delete(lastLevel(key))
    this.#since.delete(key)
    this.#runtime.store.commitInBackground(new Change().remove(key))
  }

  #expire(): void {
    const oldest = this.#runtime.clock.now() - ECHO_TIMEOUT_MS
    for (const [key, since] of this.#since) {
      if (since > oldest) return
      this.#forget(key)
    }
  }
}
