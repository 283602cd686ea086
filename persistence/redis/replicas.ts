import { setTimeout as sleep } from 'node:timers/promises'
import type { Redis } from 'ioredis'
import { messageOf } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { COMMAND_TIMEOUT_MS } from './connection.js'

/** The wait for the replicas ends so much sooner than that for Redis, so that the two faults can be told apart. */
const MARGIN_MS = 3000
const LOOK_MS = 200
const REMIND_EVERY_MS = 10_000

export class ReplicasMissing extends Error {}

/** Finds out whether a failover would keep what one connection has written and read. */
export class Replicas {
  /** Whether too few had it, the last time. */
  areMissing = false
  readonly #redis: Redis
  readonly #wanted: number
  #running: Promise<void> | undefined
  #next: Promise<void> | undefined

  constructor(redis: Redis, wanted: number) {
    this.#redis = redis
    this.#wanted = wanted
  }

  /** Resolves once enough replicas have all that the master had when it last answered on this connection. */
  confirm(): Promise<void> {
    this.#next ??= (this.#running ?? new Promise(setImmediate))
      .finally(() => {
        this.#next = undefined
      })
      .then(() => {
        this.#running = this.#wait().finally(() => {
          this.#running = undefined
        })
        return this.#running
      })
    return this.#next
  }

  /** Waits for as long as it takes. */
  async untilPresent(log: Log, signal?: AbortSignal): Promise<void> {
    for (let remindedAt = Number.NEGATIVE_INFINITY; ; await sleep(LOOK_MS, undefined, { signal })) {
      try {
        return await this.confirm()
      } catch (error) {
        if (messageOf(error).startsWith('NOPERM')) throw error
        if (performance.now() - remindedAt < REMIND_EVERY_MS) continue
        remindedAt = performance.now()
        log.warn({ cause: messageOf(error) }, "Waiting for Redis's replicas")
      }
    }
  }

  async #wait(): Promise<void> {
    const redis = this.#redis
    const ms = this.areMissing ? LOOK_MS : (redis.options.commandTimeout ?? COMMAND_TIMEOUT_MS) - MARGIN_MS
    // WAIT covers only what came before this connection's last write. A PUBLISH counts as one, and needs no disk.
    const [, found] = await Promise.all([redis.publish('signalbox:replicas', ''), redis.wait(this.#wanted, ms)])
    this.areMissing = found < this.#wanted
    if (this.areMissing) {
      throw new ReplicasMissing(
        `${found} of Redis's replicas keep up, and SIGNALBOX_REDIS_REPLICAS asks for ${this.#wanted}`,
      )
    }
  }
}
