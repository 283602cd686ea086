import { setImmediate as nextTurn } from 'node:timers/promises'

const ITEMS_A_SLICE = 500

/** Work that yields wherever it may be interrupted. */
export type Sliced<Result> = Generator<void, Result>

/** Gives others a turn of the event loop at each yield, or waits there for `pause`. */
export async function runSliced<Result>(work: Sliced<Result>, pause: () => Promise<void> = nextTurn): Promise<Result> {
  for (let step = work.next(); ; step = work.next()) {
    if (step.done) return step.value
    await pause()
  }
}

/** The JSON of `head` with one more field, a long list, made without holding the event loop. */
export async function jsonWithLongList<Item>(
  head: object,
  field: string,
  items: Item[],
  viewOf: (item: Item) => unknown,
): Promise<Buffer> {
  const pieces = [Buffer.from(JSON.stringify({ ...head, [field]: [] }).slice(0, -2))]
  for (let start = 0; start < items.length; start += ITEMS_A_SLICE) {
    if (start > 0) await nextTurn()
    const slice = JSON.stringify(items.slice(start, start + ITEMS_A_SLICE).map(viewOf)).slice(1, -1)
    pieces.push(Buffer.from(start > 0 ? `,${slice}` : slice))
  }
  return Buffer.concat([...pieces, Buffer.from(']}')])
}
