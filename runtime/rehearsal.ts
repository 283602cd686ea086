/**
 * Lets the later parts of one change be checked against its earlier ones. Within `run`, each table reads as if the rows
 * that have been staged there were stored. Nobody else sees them, since the work cannot wait.
 */
export class Rehearsal {
  static current: Rehearsal | undefined
  readonly #rows = new Map<object, Map<string, unknown>>()

  run<Result>(work: () => Result): Result {
    Rehearsal.current = this
    try {
      return work()
    } finally {
      Rehearsal.current = undefined
    }
  }

  /** By id. One that is to be removed is `undefined`. */
  rowsOf<Row>(table: object): Map<string, Row | undefined> {
    const rows = this.#rows.get(table) ?? new Map()
    this.#rows.set(table, rows)
    return rows
  }
}
