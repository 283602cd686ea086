/** A generator whose numbers follow from the seed alone, so that a failing run can be repeated. */
export function seededRandom(seed) {
  let state = seed >>> 0
  const below = (end) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0
    // Only the high bits of such a generator are any good.
    return Math.floor((state / 2 ** 32) * end)
  }
  return {
    below,
    pick: (items) => items[below(items.length)],
    bytes: (length) => Buffer.from(Array.from({ length }, () => below(256))),
    fork: () => seededRandom(below(2 ** 32) ^ 0x5bd1e995),
  }
}
