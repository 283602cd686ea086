import type { Backend } from './backend.js'
import { Change } from './change.js'

export const PROBE_KEY = 'meta/probe'
// A full disk still has room for a few bytes in a freed page; the probe asks for enough to mean something. It comes in
// pieces of a page, since the room that deletions leave is scattered.
const PIECE = Buffer.alloc(4000)
const PIECE_KEYS = Array.from({ length: 64 }, (_, index) => `${PROBE_KEY}/${index}`)

/** Throws unless the back end takes ordinary writes. */
export async function probe(backend: Backend, isFull: boolean): Promise<void> {
  const write = async ({ writes }: Change, useReserve: boolean): Promise<void> =>
    (await backend.write([writes], useReserve)).onApplied?.()
  // LMDB reuses the pages that a commit has freed only after further commits.
  if (isFull) await write(new Change().put(PROBE_KEY, ''), true)
  await write(
    PIECE_KEYS.reduce((change, key) => change.put(key, PIECE), new Change()),
    false,
  )
}

export function probeRemoval(): Change {
  return PIECE_KEYS.reduce((change, key) => change.remove(key), new Change().remove(PROBE_KEY))
}
