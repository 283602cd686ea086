import type { Entry, Span } from '../backend.js'
import type { DataFile, Meta, Page } from '../embedded/data-file.js'
import { EVERYTHING, keyAfter } from '../keys.js'

/** With the journal's own key, which is below all others. */
export const ALL_KEYS: Span = { from: '\x1f', to: EVERYTHING.to }
const PAGE_SIZES = [4096, 16_384, 65_536, 8192, 32_768]
const SAMPLED_PAGES = 200
const VERSION_BYTES = 8
const HIGHEST_VERSION = 2 ** 48

/** LMDB has no checksums, so only what a record should hold tells that it has been overwritten. */
export type RecordCheck = (key: string, value: Buffer) => boolean

/** A leaf that the tree does not lead to: one below a broken branch, or an earlier copy that has not been overwritten yet. */
export interface LooseLeaf extends Span {
  number: number
  transaction: number
}

/** Reads all that can be read of a damaged database. */
export class DatabaseReader {
  /** The spans of keys that `readTree` could not read, in order. */
  readonly gaps: Span[] = []
  /** The newest of the file's two tables of contents that leads to a tree. */
  readonly meta: Meta | undefined
  /** Whether the other is broken, and may have been newer. */
  readonly isMetaInDoubt: boolean
  readonly #file: DataFile
  readonly #isSound: RecordCheck
  readonly #pageSize: number
  readonly #inTree = new Set<number>()

  constructor(file: DataFile, isSound: RecordCheck) {
    this.#file = file
    this.#isSound = isSound
    this.#pageSize = likeliestPageSize(file)
    const metas = [0, this.#pageSize].flatMap((at) => file.metaAt(at) ?? [])
    metas.sort((a, b) => b.transaction - a.transaction)
    this.meta = metas.find(
      ({ trees: [, { root, depth }] }) => file.page(root, this.#pageSize)?.isLeaf === (depth === 1),
    )
    this.isMetaInDoubt = metas.length < 2 || this.meta !== metas[0]
  }

  /** A leaf at a time, in the order of the keys. */
  *readTree(): Generator<Entry[]> {
    const tree = this.meta?.trees[1]
    if (tree) yield* this.#readUnder(tree.root, tree.depth, ALL_KEYS)
    else this.#lose(ALL_KEYS)
  }

  /** Oldest first. `readTree` must have ended. */
  looseLeaves(): LooseLeaf[] {
    const leaves: LooseLeaf[] = []
    for (let number = 2; number * this.#pageSize < this.#file.size; number++) {
      const page = this.#inTree.has(number) ? undefined : this.#file.page(number, this.#pageSize)
      const keys = page?.isLeaf ? this.#keysIn(page, ALL_KEYS) : []
      const [from, last] = [keys[0], keys.at(-1)]
      if (page && from && last && !keys.includes(undefined))
        leaves.push({ number, transaction: page.transaction, from, to: keyAfter(last) })
    }
    return leaves.sort((a, b) => a.transaction - b.transaction)
  }

  /** Its keys, each with its entry if that can be read. */
  readLoose({ number }: LooseLeaf): Map<string, Entry | undefined> {
    const page = this.#file.page(number, this.#pageSize) as Page
    return new Map((page.nodes as number[]).map((node) => [this.#file.keyOf(page, node), this.#entryAt(page, node)]))
  }

  *#readUnder(number: number, depth: number, span: Span): Generator<Entry[]> {
    const page = this.#inTree.has(number) ? undefined : this.#file.page(number, this.#pageSize)
    const isReused = this.isMetaInDoubt && (page?.transaction ?? 0) > (this.meta?.transaction ?? 0)
    if (page?.isLeaf !== (depth === 1) || page.nodes.length === 0 || isReused) return this.#lose(span)
    this.#inTree.add(number)
    if (page.isLeaf) return yield this.#readLeaf(page, span)
    // A branch's first key is left empty.
    const bounds = [span.from, ...this.#keysIn({ ...page, nodes: page.nodes.slice(1) }, span), span.to]
    if (bounds.includes(undefined) || page.nodes.includes(undefined)) return this.#lose(span)
    for (const [index, node] of (page.nodes as number[]).entries()) {
      const [from, to] = bounds.slice(index, index + 2) as [string, string]
      yield* this.#readUnder(this.#file.childOf(page, node), depth - 1, { from, to })
    }
  }

  #readLeaf(page: Page, span: Span): Entry[] {
    const entries: Entry[] = []
    let [from, isBroken] = [span.from, false]
    for (const [index, key] of this.#keysIn(page, span).entries()) {
      const entry = key === undefined ? undefined : this.#entryAt(page, page.nodes[index] as number)
      if (entry) {
        if (isBroken) this.#lose({ from, to: entry.key })
        entries.push(entry)
        from = keyAfter(entry.key)
      }
      isBroken = !entry
    }
    if (isBroken) this.#lose({ from, to: span.to })
    return entries
  }

  /** A key that is not text, or not between its neighbours, is `undefined`. */
  #keysIn(page: Page, { from, to }: Span): (string | undefined)[] {
    const keys = page.nodes.map((node) => {
      const key = node === undefined ? '' : this.#file.keyOf(page, node)
      return /^[ -~]+$/.test(key.replace(ALL_KEYS.from, '')) && key >= from && key < to ? key : undefined
    })
    let last = ''
    return keys.map((key, index) => {
      // Of two that are out of order, either may be the wrong one.
      if (key === undefined || key <= last || key >= (keys[index + 1] ?? to) || key <= (keys[index - 1] ?? ''))
        return undefined
      last = key
      return key
    })
  }

  #entryAt(page: Page, node: number): Entry | undefined {
    const file = this.#file
    const place = file.valueOf(page, node)
    if (!place || place.length < VERSION_BYTES) return undefined
    const { at, length, own } = place
    if (own) {
      const head = at + length <= file.size ? file.headOf(place) : undefined
      if (head?.number !== own.number || head.transaction > page.transaction) return undefined
    }
    const bytes = own ? file.read(at, length) : page.bytes.subarray(at, at + length)
    const entry = { key: file.keyOf(page, node), value: bytes.subarray(VERSION_BYTES), version: bytes.readDoubleLE() }
    const isVersion = Number.isInteger(entry.version) && entry.version > 0 && entry.version < HIGHEST_VERSION
    return isVersion && this.#isSound(entry.key, entry.value) ? entry : undefined
  }

  #lose(span: Span): void {
    const last = this.gaps.at(-1)
    if (last?.to === span.from) last.to = span.to
    else this.gaps.push({ ...span })
  }
}

/** The size by which most pages hold their own number. The tables of contents give it too, but may be wrong or gone. */
function likeliestPageSize(file: DataFile): number {
  const scores = PAGE_SIZES.map((size) => {
    const step = Math.ceil(file.size / size / SAMPLED_PAGES)
    let score = [0, size].filter((at) => file.metaAt(at)?.pageSize === size).length
    for (let number = 2; number * size < file.size; number += step) if (file.page(number, size)) score++
    return score
  })
  return PAGE_SIZES[scores.indexOf(Math.max(...scores))] as number
}
