import { randomUUID } from 'node:crypto'
import type { Backend } from './backend.js'
import type { Change } from './change.js'

interface Commit {
  change: Change
  patient: boolean
}

/** A write to Redis that fails may have been stored. Where that matters it gets a mark, by which this finds out. */
export class Unanswered {
  readonly #backend: Backend
  #failed: { mark: string; batch: Commit[] } | undefined

  constructor(backend: Backend) {
    this.#backend = backend
  }

  markFor(batch: Commit[]): string | undefined {
    return this.#backend.conflictsOf && !this.#failed && batch.some(({ change }) => change.lateEffects)
      ? randomUUID()
      : undefined
  }

  noteFailure(mark: string | undefined, batch: Commit[]): void {
    if (mark) this.#failed = { mark, batch }
  }

  /** Call it once a later write has succeeded, so that the failed one can no longer land. Patient commits are repeated. */
  async lateEffects(): Promise<(() => void)[]> {
    if (!this.#failed) return []
    const { mark, batch } = this.#failed
    const conflicts = await this.#backend.conflictsOf?.(mark)
    this.#failed = undefined
    if (!conflicts) return []
    const stored = batch.filter(({ patient }, index) => !patient && !conflicts.includes(index))
    return stored.flatMap(({ change }) => change.lateEffects ?? [])
  }
}
