import { isAscii } from 'node:buffer'
import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { type ErrorCode, Refusal } from './errors.js'

/*
 * A full heap ends the process, so whatever takes much of it asks first. What stays, such as a connection or a device,
 * stops earlier than work that passes, which leaves a full server the room to serve those that it has.
 */

const MIB = 1024 * 1024
/** From 80 % on, V8 collects almost without pause, and ends the process if that frees little. */
const SHARES = { lasting: 0.7, passing: 0.8 }
/** Collections that are asked for here take no more than this share of the time. */
const COLLECTING_SHARE = 0.1
const FIX = 'Give the server more, as with NODE_OPTIONS=--max-old-space-size=<MiB>'
/** What a parser makes of the text between two of these, beside the text itself. */
const BYTES_A_PART = 64
const SEPARATORS = new Uint8Array(256)
for (const byte of Buffer.from(',;|\t\r\n{[')) SEPARATORS[byte] = 1

type Use = keyof typeof SHARES

const HEAP_BYTES = heapLimit()
let collect: (() => void) | undefined
let nextCollectionAt = 0

/** V8's own figure includes the young generation, which nothing can stay in. */
function heapLimit(): number {
  const flags = `${process.env.NODE_OPTIONS} ${process.execArgv.join(' ')}`
  const given = Number([...flags.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1])
  const { heap_size_limit: whole } = getHeapStatistics()
  return given > 0 ? Math.min(given * MIB, whole) : whole * 0.9
}

function usedBytes(): number {
  const spaces = getHeapSpaceStatistics().filter(({ space_name: name }) => name !== 'new_space')
  return spaces.reduce((sum, space) => sum + space.space_used_size, 0)
}

/** Only a collection tells garbage from what is in use. */
function collectGarbage(): void {
  const start = performance.now()
  if (start < nextCollectionAt) return
  if (!collect) setFlagsFromString('--expose-gc')
  collect ??= runInNewContext('gc') as () => void
  collect()
  nextCollectionAt = start + (performance.now() - start) / COLLECTING_SHARE
}

export function heapHasRoom(use: Use, bytes = 0): boolean {
  const most = HEAP_BYTES * SHARES[use] - bytes
  if (usedBytes() <= most) return true
  if (most > 0) collectGarbage()
  return usedBytes() <= most
}

export function noMemory(what: string, code: ErrorCode = 'too_large'): Refusal {
  const message = `The server has too little memory for ${what}: its heap is limited to ${Math.round(HEAP_BYTES / MIB)} MiB. ${FIX}`
  return new Refusal(code, message, { fix: FIX })
}

/** About as much of the heap as reading this as JSON or CSV takes. */
export function bytesToParse(text: Buffer): number {
  let parts = 0
  for (let index = 0; index < text.length; index++) parts += SEPARATORS[text[index] as number] as number
  return text.length * (isAscii(text) ? 2 : 4) + parts * BYTES_A_PART
}
