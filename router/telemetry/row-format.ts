import { finite, type Summary } from './summaries.js'

/*
 * Sensors give a few decimals, so a row is mostly kept as whole numbers, of as many bytes as they need. Its first has the
 * minimum, and in its low five bits the number of decimals and two flags. If the row's place is not one after the last, that
 * follows. With several readings, so do their count, and how far the maximum and the sum are above the least they could be.
 */

const POWERS = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000]
/** In place of the decimals: the numbers follow as doubles. */
const DOUBLES = 7
const [HAS_SEVERAL, HAS_PLACE, FLAGS] = [8, 16, 32]
/** So that a difference with its sign and the flags is still exact. */
const LARGEST = 2 ** 45
/** What adding up doubles leaves, for each reading and relative to the largest. */
const SUM_NOISE = 2e-15

/** `place` is a minute in a field's column, or a field in a device's minute. The summary is valid only during the call. */
export type VisitRow = (place: number, summary: Summary) => void

/** What a row in a column is counted from. */
function baseOf(previous: number, power: number): number {
  const base = Math.round(previous * power)
  return Math.abs(base) < LARGEST ? base : 0
}

function fits({ min, max, sum, count }: Summary, power: number): boolean {
  const low = Math.round(min * power)
  if (low / power !== min) return false
  if (count === 1) return Math.abs(low) < LARGEST
  const high = Math.round(max * power)
  const total = Math.round(sum * power)
  const scale = Math.max(-low, high) * count
  if (high / power !== max || scale >= LARGEST || total < low * count) return false
  return Math.abs(sum * power - total) <= scale * SUM_NOISE
}

export class RowWriter {
  length = 0
  #bytes = Buffer.allocUnsafe(256)
  #place = -1
  #previous = 0
  #decimals = 0

  get bytes(): Buffer {
    return this.#bytes.subarray(0, this.length)
  }

  whole(number: number): void {
    this.#reserve(8)
    let rest = number
    for (; rest >= 128; rest = Math.floor(rest / 128)) this.#bytes[this.length++] = 128 | (rest & 127)
    this.#bytes[this.length++] = rest
  }

  block(bytes: Buffer): void {
    this.whole(bytes.length)
    this.#reserve(bytes.length)
    this.length += bytes.copy(this.#bytes, this.length)
  }

  /** As JSON, since half of a surrogate pair has no UTF-8. */
  names(names: Iterable<string>): void {
    this.block(Buffer.from(JSON.stringify([...names])))
  }

  /** So many calls of `row` must follow. */
  beginRows(count: number): void {
    this.whole(count)
    this.#place = -1
    this.#previous = this.#decimals = 0
  }

  /** In a column, each minimum is kept as its difference from the last. */
  row(place: number, summary: Summary, isInColumn: boolean): void {
    const { min, max, sum, count } = summary
    let decimals = this.#decimals
    while (decimals < DOUBLES && !fits(summary, POWERS[decimals] as number)) decimals++
    const power = POWERS[decimals] ?? 0
    const low = power && Math.round(min * power)
    const step = low - baseOf(this.#previous, power)
    const hasPlace = place !== this.#place + 1
    const flags = decimals + (count > 1 ? HAS_SEVERAL : 0) + (hasPlace ? HAS_PLACE : 0)
    this.whole((step < 0 ? -2 * step - 1 : 2 * step) * FLAGS + flags)
    if (hasPlace) this.whole(place)
    this.#place = place
    if (count > 1) this.whole(count)
    if (decimals === DOUBLES) {
      this.#reserve(24)
      for (const number of count > 1 ? [min, max, finite(sum)] : [min])
        this.length = this.#bytes.writeDoubleLE(number, this.length)
      return
    }
    if (count > 1) {
      this.whole(Math.round(max * power) - low)
      this.whole(Math.round(sum * power) - low * count)
    }
    if (!isInColumn) return
    this.#previous = min
    this.#decimals = decimals
  }

  #reserve(more: number): void {
    if (this.length + more > this.#bytes.length) this.#bytes = Buffer.concat([this.bytes], (this.length + more) * 2)
  }
}

export class RowReader {
  readonly #bytes: Buffer
  #at: number

  constructor(bytes: Buffer, start = 0) {
    this.#bytes = bytes
    this.#at = start
  }

  get hasMore(): boolean {
    return this.#at < this.#bytes.length
  }

  whole(): number {
    let number = 0
    for (let weight = 1; this.hasMore; weight *= 128) {
      const byte = this.#bytes[this.#at++] as number
      if (byte < 128) return number + byte * weight
      number += (byte - 128) * weight
    }
    throw new RangeError('A record of telemetry history is cut short')
  }

  block(): Buffer {
    const length = this.whole()
    this.#at += length
    return this.#bytes.subarray(this.#at - length, this.#at)
  }

  names(): string[] {
    return JSON.parse(this.block().toString())
  }

  rows(isColumn: boolean, visit: VisitRow): void {
    const summary = { min: 0, max: 0, sum: 0, count: 1 }
    let place = -1
    let previous = 0
    for (let left = this.whole(); left > 0; left--) {
      const head = this.whole()
      const flags = head & (FLAGS - 1)
      place = flags & HAS_PLACE ? this.whole() : place + 1
      const count = flags & HAS_SEVERAL ? this.whole() : 1
      const power = POWERS[flags & DOUBLES]
      summary.count = count
      if (power === undefined) {
        summary.min = this.#double()
        summary.max = count > 1 ? this.#double() : summary.min
        summary.sum = count > 1 ? this.#double() : summary.min
      } else {
        const signed = (head - flags) / FLAGS
        const low = baseOf(previous, power) + (signed & 1 ? -(signed + 1) / 2 : signed / 2)
        summary.min = low / power
        summary.max = count > 1 ? (low + this.whole()) / power : summary.min
        summary.sum = count > 1 ? (low * count + this.whole()) / power : summary.min
        if (isColumn) previous = summary.min
      }
      visit(place, summary)
    }
  }

  #double(): number {
    this.#at += 8
    return this.#bytes.readDoubleLE(this.#at - 8)
  }
}
