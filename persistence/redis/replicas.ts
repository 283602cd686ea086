import { setTimeout as sleep } from 'node:timers/promises'
import type { Redis } from 'ioredis'
import { messageOf } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import { COMMAND_TIMEOUT_MS } from './connection.js'
import { FailoverWatch } from './failover-watch.js'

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
  readonly #watch: FailoverWatch | undefined
  #running: Promise<void> | undefined
  #next: Promise<void> | undefined

  constructor(redis: Redis, wanted: number) {
    this.#redis = redis
    this.#wanted = wanted
    this.#watch = redis.options.sentinels ? new FailoverWatch(redis) : undefined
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

  close(): void {
    this.#watch?.close()
  }

  async #wait(): Promise<void> {
    const redis = this.#redis
    const ms = this.areMissing ? LOOK_MS : (redis.options.commandTimeout ?? COMMAND_TIMEOUT_MS) - MARGIN_MS
    // WAIT covers only what came before this connection's last write. A PUBLISH counts as one, and needs no disk.
    const [, found] = await Promise.all([redis.publish('signalbox:replicas', ''), redis.wait(this.#wanted, ms)])
    const fault =
      found < this.#wanted
        ? `${found} of Redis's replicas keep up, and SIGNALBOX_REDIS_REPLICAS asks for ${this.#wanted}`
        : await this.#doubt(found)
    this.areMissing = fault !== undefined
    if (fault) throw new ReplicasMissing(fault)
  }

  /** What every replica has is safe, whichever is promoted. */
  async #doubt(found: number): Promise<string | undefined> {
    const watch = this.#watch
    if (!watch) return undefined
    const socket = this.#redis.stream
    const doubt = await watch.doubt()
    // The calls that wait behind this one were answered on that socket too.
    if (socket.destroyed) throw new Error('The connection to Redis was lost')
    const all = watch.replicas
    if (!doubt || all === Number.POSITIVE_INFINITY) return doubt
    return found >= all || (await this.#redis.wait(all, LOOK_MS)) >= all ? undefined : doubt
  }
}
