import { setImmediate as nextTurn } from 'node:timers/promises'

/** In real time, so that a slow machine answers others as promptly as a fast one. */
const SLICE_MS = 6
const ITEMS_A_STEP = 100

/** Work that yields wherever it may be interrupted. */
export type Sliced<Result> = Generator<void, Result>

/** Tells long work when it has had the event loop for long enough. */
export class Slices {
  readonly #pause: () => Promise<void>
  #endsAt = performance.now() + SLICE_MS

  constructor(pause: () => Promise<void> = nextTurn) {
    this.#pause = pause
  }

  get isOver(): boolean {
    return performance.now() > this.#endsAt
  }

  async next(): Promise<void> {
    await this.#pause()
    this.#endsAt = performance.now() + SLICE_MS
  }
}

/** Gives others a turn of the event loop every few milliseconds, or waits then for `pause`. */
export async function runSliced<Result>(work: Sliced<Result>, pause?: () => Promise<void>): Promise<Result> {
  const slices = new Slices(pause)
  for (let step = work.next(); ; step = work.next()) {
    if (step.done) return step.value
    if (slices.isOver) await slices.next()
  }
}

/** For work that is known to be short. */
export function runAtOnce<Result>(work: Sliced<Result>): Result {
  for (let step = work.next(); ; step = work.next()) if (step.done) return step.value
}

/** The JSON of `head` with one more field, a long list, made without holding the event loop. */
export async function jsonWithLongList<Item>(
  head: object,
  field: string,
  items: Item[],
  viewOf: (item: Item) => unknown,
): Promise<Buffer> {
  const pieces = [Buffer.from(JSON.stringify({ ...head, [field]: [] }).slice(0, -2))]
  const slices = new Slices()
  for (let start = 0; start < items.length; start += ITEMS_A_STEP) {
    if (slices.isOver) await slices.next()
    const text = JSON.stringify(items.slice(start, start + ITEMS_A_STEP).map(viewOf)).slice(1, -1)
    pieces.push(Buffer.from(start > 0 ? `,${text}` : text))
  }
  return Buffer.concat([...pieces, Buffer.from(']}')])
}
