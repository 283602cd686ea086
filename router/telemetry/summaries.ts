export const MAX_FIELDS = 100

/** Some readings of one field. */
export interface Summary {
  min: number
  max: number
  sum: number
  count: number
}

export type Fields = Map<string, Summary>

/** Visits some of a device's summaries, whose minutes count from the start of their record. Each is valid only during its visit. */
export type Contents = (visit: (field: string, minute: number, summary: Summary) => void) => void

/** A single reading needs no more than its value. */
type Row = [minute: number, value: number] | [minute: number, min: number, max: number, sum: number, count: number]

/** Contents as JSON: between nodes, and in the records of format 2. */
export type Rows = [field: string, rows: Row[]][]

/** JSON has no infinity, and two infinite sums could add up to no number. */
export function finite(sum: number): number {
  return Math.max(Math.min(sum, Number.MAX_VALUE), -Number.MAX_VALUE)
}

export function contentsOf(fields: Rows): Contents {
  return (visit) => {
    for (const [field, rows] of fields)
      for (const [minute, min, max = min, sum = min, count = 1] of rows) visit(field, minute, { min, max, sum, count })
  }
}

/** Adds up summaries by field and by step, for the first `MAX_FIELDS` fields that it is given. */
export class Totals {
  readonly byField = new Map<string, Map<number, Summary>>()
  size = 0

  /** `stepOf` gives the step of a summary's minute, or `undefined` to leave it out. */
  add(contents: Contents, stepOf: (minute: number, field: string) => number | undefined): void {
    contents((field, minute, { min, max, sum, count }) => {
      const step = stepOf(minute, field)
      if (step === undefined) return
      let steps = this.byField.get(field)
      if (!steps) {
        if (this.byField.size >= MAX_FIELDS) return
        steps = new Map()
        this.byField.set(field, steps)
      }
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
    })
  }
}
