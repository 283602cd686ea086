import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { endianness } from 'node:os'

/*
 * LMDB maps its file and believes it, so a missing or foreign page kills the process with a signal. This follows the
 * file's trees with plain reads first. The offsets are those of MDB_page, MDB_meta, MDB_db and MDB_node in mdb.c.
 */

const MAGIC = 0xbeefc0de
const DATA_VERSION = 2
const BRANCH_PAGE = 1
const LEAF_PAGE = 2
const VALUE_ON_OWN_PAGES = 1
const NODE_HEAD_BYTES = 8
const META_BYTES = 256
/** Of a larger file whose length is right only the branches are read, so that the start stays quick. */
const READ_WHOLLY_BYTES = 64 * 1024 * 1024

const CUT_SHORT = 'it is cut short'
const OVERWRITTEN = 'parts of it have been overwritten'

interface Meta {
  pageSize: number
  lastPage: number
  transaction: number
  /** The free pages, and the data. An empty tree has the depth 0. */
  trees: { depth: number; root: number }[]
}

/** Says what is wrong with an LMDB file, if anything. */
export function damageOf(file: string): string | undefined {
  const descriptor = openSync(file, 'r')
  try {
    return new DataFile(descriptor).damage()
  } finally {
    closeSync(descriptor)
  }
}

class DataFile {
  readonly #descriptor: number
  readonly #size: number
  /** The bytes in a page number, which depend on the processor. */
  #word = 8

  constructor(descriptor: number) {
    this.#descriptor = descriptor
    this.#size = fstatSync(descriptor).size
  }

  damage(): string | undefined {
    if (this.#size === 0) return 'it is empty'
    if (endianness() === 'BE') return undefined
    if (this.#read(16, 4).readUInt32LE() === MAGIC) this.#word = 4
    const first = this.#metaAt(0)
    if (!first) return 'it does not begin as a store does'
    if (this.#size < 2 * first.pageSize) return CUT_SHORT
    const second = this.#metaAt(first.pageSize)
    if (second?.pageSize !== first.pageSize) return OVERWRITTEN
    const { pageSize, lastPage, trees } = second.transaction > first.transaction ? second : first
    // Being short proves nothing: the last pages may be free ones that were never written.
    const isThorough = this.#size < (lastPage + 1) * pageSize || this.#size <= READ_WHOLLY_BYTES
    for (const { root, depth } of trees) {
      const damage = depth > 0 && this.#damageUnder(root, depth, pageSize, isThorough)
      if (damage) return damage
    }
    return undefined
  }

  get #headBytes(): number {
    return 2 * this.#word + 8
  }

  #metaAt(position: number): Meta | undefined {
    const meta = this.#read(position + this.#headBytes, META_BYTES)
    const treeBytes = 8 + 5 * this.#word
    const treesAt = 8 + 2 * this.#word
    const pageSize = meta.readUInt32LE(treesAt)
    if (meta.readUInt32LE() !== MAGIC || meta.readUInt16LE(4) !== DATA_VERSION) return undefined
    if (pageSize < META_BYTES || pageSize > 0x10000) return undefined
    return {
      pageSize,
      lastPage: this.#number(meta, treesAt + 2 * treeBytes),
      transaction: this.#number(meta, treesAt + 2 * treeBytes + this.#word),
      trees: [treesAt, treesAt + treeBytes].map((at) => ({
        depth: meta.readUInt16LE(at + 6),
        root: this.#number(meta, at + treeBytes - this.#word),
      })),
    }
  }

  #damageUnder(number: number, depth: number, pageSize: number, isThorough: boolean): string | undefined {
    if ((number + 1) * pageSize > this.#size) return CUT_SHORT
    const head = this.#headBytes
    const page = this.#read(number * pageSize, pageSize)
    const kind = page.readUInt16LE(head - 6) & (BRANCH_PAGE | LEAF_PAGE)
    const nodesEnd = head + page.readUInt16LE(head - 4)
    if (this.#number(page, 0) !== number || kind !== (depth > 1 ? BRANCH_PAGE : LEAF_PAGE)) return OVERWRITTEN
    if (nodesEnd >= pageSize) return OVERWRITTEN
    if (depth === 2 && !isThorough) return undefined
    for (let pointer = head; pointer < nodesEnd; pointer += 2) {
      const node = head + page.readUInt16LE(pointer)
      if (node + NODE_HEAD_BYTES > pageSize) return OVERWRITTEN
      const damage =
        depth > 1
          ? this.#damageUnder(this.#number(page, node), depth - 1, pageSize, isThorough)
          : this.#damageOfValue(page, node)
      if (damage) return damage
    }
    return undefined
  }

  #damageOfValue(page: Buffer, node: number): string | undefined {
    if (!(page.readUInt16LE(node + 4) & VALUE_ON_OWN_PAGES)) return undefined
    const keyBytes = page.readUInt16LE(node + 6)
    const valueAt = node + NODE_HEAD_BYTES + keyBytes
    if (valueAt + this.#word > page.length) return OVERWRITTEN
    const number = this.#number(page, valueAt)
    if (number * page.length + this.#headBytes + page.readUInt32LE(node) > this.#size) return CUT_SHORT
    return this.#number(this.#read(number * page.length, this.#word), 0) === number ? undefined : OVERWRITTEN
  }

  #number(bytes: Buffer, at: number): number {
    return bytes.readUIntLE(at, Math.min(this.#word, 6))
  }

  /** Gives zeros past the end. */
  #read(position: number, length: number): Buffer {
    const bytes = Buffer.alloc(length)
    readSync(this.#descriptor, bytes, 0, length, position)
    return bytes
  }
}
