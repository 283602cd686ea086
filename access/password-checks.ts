import { createHmac, randomBytes } from 'node:crypto'
import { MINUTE } from '../common/clock.js'
import { Refusal } from '../common/errors.js'
import type { Runtime } from '../runtime/runtime.js'
import { isPassword } from './password-hashes.js'
import type { User } from './principals.js'
import { sameHash } from './secrets.js'

const FORGET_AFTER_MS = 15 * MINUTE
const MAX_REMEMBERED = 20_000
/** Checks that may wait for names which have just had a wrong password. */
const MAX_DOUBTFUL = 32

interface Check {
  /** Empty for a name that is nobody's. */
  name: string
  address: string
  run(): Promise<void>
  refuse(error: Error): void
}

/**
 * Checks users' passwords. A fleet that shares one costs a single hash, and the names and addresses with the fewest
 * failures go first, so a flood of guesses waits behind the right logins.
 */
export class PasswordChecks {
  readonly #runtime: Runtime
  /** Never leaves this process, so neither does anything that is quicker to guess at than the stored hash. */
  readonly #key = randomBytes(32)
  /** A change of the user makes a new row, which is not in here. */
  readonly #proven = new WeakMap<User, string>()
  readonly #underWay = new Map<string, Promise<boolean>>()
  readonly #failures = new Map<string, number>()
  #lastFailureAt = 0
  #waiting: Check[] = []
  #isWorking = false

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  async isRight(user: User | undefined, password: Buffer, address: string): Promise<boolean> {
    const digest = createHmac('sha256', this.#key).update(password).digest('base64')
    if (user && sameHash(this.#proven.get(user) ?? '', digest)) return true
    const key = `${user?.uid} ${user?.passwordHash} ${digest}`
    const result = this.#underWay.get(key) ?? this.#enqueue(user, password, address)
    this.#underWay.set(key, result)
    const isRight = await result.finally(() => this.#underWay.delete(key))
    if (user && isRight) this.#proven.set(user, digest)
    return isRight
  }

  #enqueue(user: User | undefined, password: Buffer, address: string): Promise<boolean> {
    const name = user?.name ?? ''
    return new Promise((resolve, refuse) => {
      const settle = (isRight: boolean): void => {
        if (isRight) this.#failures.delete(`name ${name}`)
        else this.#noteFailure(`name ${name}`, `address ${address}`)
        resolve(isRight)
      }
      const run = (): Promise<void> => isPassword(password, user?.passwordHash ?? null).then(settle, refuse)
      this.#waiting.push({ name, address, run, refuse })
      if (!this.#isWorking) void this.#work()
    })
  }

  async #work(): Promise<void> {
    this.#isWorking = true
    for (let check = this.#next(); check; check = this.#next()) await check.run()
    this.#isWorking = false
  }

  #next(): Check | undefined {
    const failuresOf = (key: string): number => this.#failures.get(key) ?? 0
    if (this.#runtime.clock.now() - this.#lastFailureAt > FORGET_AFTER_MS) this.#failures.clear()
    if (this.#failures.size === 0) return this.#waiting.shift()
    const ranked = this.#waiting
      .map((check) => ({ check, byName: failuresOf(`name ${check.name}`), by: failuresOf(`address ${check.address}`) }))
      .sort((a, b) => a.byName + a.by - (b.byName + b.by))
    let doubtful = 0
    this.#waiting = []
    for (const { check, byName } of ranked) {
      if (byName === 0 || ++doubtful <= MAX_DOUBTFUL) this.#waiting.push(check)
      else check.refuse(new Refusal('rate_limited', 'Too many wrong passwords. Try again', { retryAfterSeconds: 2 }))
    }
    return this.#waiting.shift()
  }

  #noteFailure(...keys: string[]): void {
    if (this.#failures.size > MAX_REMEMBERED) this.#failures.clear()
    for (const key of keys) this.#failures.set(key, (this.#failures.get(key) ?? 0) + 1)
    this.#lastFailureAt = this.#runtime.clock.now()
  }
}
