import { createHash } from 'node:crypto'
import type { Entry } from '../backend.js'

/** Sums up a set of entries in any order, with their versions, in constant memory. */
export class Fingerprint {
  count = 0
  readonly #sum = new Int32Array(8)

  add(entries: Entry[], sign: 1 | -1 = 1): void {
    for (const { key, value, version } of entries) {
      const digest = createHash('sha256').update(`${key}\n${version}\n`).update(value).digest()
      this.#sum.forEach((sum, index) => {
        this.#sum[index] = sum + sign * digest.readInt32LE(4 * index)
      })
      this.count += sign
    }
  }

  equals(other: Fingerprint): boolean {
    return this.count === other.count && this.#sum.every((sum, index) => sum === other.#sum[index])
  }
}
