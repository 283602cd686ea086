import { deflateRawSync, inflateRawSync } from 'node:zlib'

export const MAX_FIELDS = 100

/** Some readings of one field. */
export interface Summary {
  min: number
  max: number
  sum: number
  count: number
}

/** `minute` counts from the start of its record. A single reading needs no more than its value. */
type Row = [minute: number, value: number] | [minute: number, min: number, max: number, sum: number, count: number]

/** What is stored of one device: a minute as this JSON, and an hour or a day deflated. */
export type Rows = [field: string, rows: Row[]][]

export function rowOf(minute: number, { min, max, sum, count }: Summary): Row {
  // JSON has no infinity.
  const finiteSum = Math.max(Math.min(sum, Number.MAX_VALUE), -Number.MAX_VALUE)
  return count === 1 ? [minute, min] : [minute, min, max, finiteSum, count]
}

export function deflateRows(rows: Rows): Buffer {
  return deflateRawSync(JSON.stringify(rows), { level: 1 })
}

export function inflateRows(bytes: Buffer): Rows {
  return JSON.parse(inflateRawSync(bytes).toString())
}

/** Adds up summaries by field and by step, for the first `mostFields` fields that it is given. */
export class Totals {
  readonly byField = new Map<string, Map<number, Summary>>()
  size = 0
  readonly #mostFields: number

  constructor(mostFields = MAX_FIELDS) {
    this.#mostFields = mostFields
  }

  /** `stepOf` gives the step of a row's minute, or `undefined` to leave the row out. */
  add(fields: Rows, stepOf: (minute: number) => number | undefined): void {
    for (const [field, rows] of fields) {
      const steps = this.byField.get(field) ?? new Map<number, Summary>()
      if (steps.size === 0 && this.byField.size >= this.#mostFields) continue
      for (const [minute, min, max = min, sum = min, count = 1] of rows) {
        const step = stepOf(minute)
        if (step === undefined) continue
        const total = steps.get(step)
        if (total) {
          total.min = Math.min(total.min, min)
          total.max = Math.max(total.max, max)
          total.sum += sum
          total.count += count
        } else {
          steps.set(step, { min, max, sum, count })
          this.size++
        }
      }
      if (steps.size > 0) this.byField.set(field, steps)
    }
  }

  rows(): Rows {
    return Array.from(this.byField, ([field, steps]) => [field, Array.from(steps, (step) => rowOf(...step))])
  }
}
