import { closeSync, fstatSync, openSync, readSync } from 'node:fs'

/* LMDB's file, by plain reads. The offsets are those of MDB_page, MDB_meta, MDB_db and MDB_node in mdb.c. */

const MAGIC = 0xbeefc0de
const DATA_VERSION = 2
const BRANCH_PAGE = 1
const LEAF_PAGE = 2
const VALUE_ON_OWN_PAGES = 1
const NODE_HEAD_BYTES = 8
const META_BYTES = 256

/** An empty one has the depth 0. */
export interface Tree {
  depth: number
  root: number
  entries: number
}

export interface Meta {
  pageSize: number
  lastPage: number
  transaction: number
  trees: [free: Tree, data: Tree]
}

export interface Page {
  bytes: Buffer
  isLeaf: boolean
  /** The one that wrote it. */
  transaction: number
  /** Where each node begins. One that cannot be in the page is `undefined`. */
  nodes: (number | undefined)[]
}

/** Where a leaf's value is: in its page, or in the file on pages of its own. */
export interface ValuePlace {
  at: number
  length: number
  /** Absent if it is in the leaf. */
  own?: { number: number; transaction: number }
}

export class DataFile {
  readonly size: number
  readonly #descriptor: number
  /** The bytes in a page number, which depend on the processor. */
  #word = 8

  constructor(path: string) {
    this.#descriptor = openSync(path, 'r')
    this.size = fstatSync(this.#descriptor).size
    const is32Bit = ['arm', 'ia32'].includes(process.arch) && this.read(24, 4).readUInt32LE() !== MAGIC
    if (is32Bit || this.read(16, 4).readUInt32LE() === MAGIC) this.#word = 4
  }

  close(): void {
    closeSync(this.#descriptor)
  }

  metaAt(position: number): Meta | undefined {
    const meta = this.read(position + this.#headBytes, META_BYTES)
    const treeBytes = 8 + 5 * this.#word
    const treesAt = 8 + 2 * this.#word
    const pageSize = meta.readUInt32LE(treesAt)
    if (meta.readUInt32LE() !== MAGIC || meta.readUInt16LE(4) !== DATA_VERSION) return undefined
    if (pageSize < META_BYTES || pageSize > 0x10000) return undefined
    const treeAt = (at: number): Tree => ({
      depth: meta.readUInt16LE(at + 6),
      entries: this.#number(meta, at + treeBytes - 2 * this.#word),
      root: this.#number(meta, at + treeBytes - this.#word),
    })
    return {
      pageSize,
      lastPage: this.#number(meta, treesAt + 2 * treeBytes),
      transaction: this.#number(meta, treesAt + 2 * treeBytes + this.#word),
      trees: [treeAt(treesAt), treeAt(treesAt + treeBytes)],
    }
  }

  /** A branch or a leaf, if that is what its head says. */
  page(number: number, pageSize: number): Page | undefined {
    const head = this.#headBytes
    const bytes = this.read(number * pageSize, pageSize)
    const kind = bytes.readUInt16LE(head - 6) & (BRANCH_PAGE | LEAF_PAGE)
    const nodesEnd = head + bytes.readUInt16LE(head - 4)
    if (this.#number(bytes, 0) !== number || (kind !== BRANCH_PAGE && kind !== LEAF_PAGE)) return undefined
    if (nodesEnd >= pageSize) return undefined
    const nodes: Page['nodes'] = []
    for (let pointer = head; pointer < nodesEnd; pointer += 2) {
      const node = head + bytes.readUInt16LE(pointer)
      nodes.push(node + NODE_HEAD_BYTES > pageSize ? undefined : node)
    }
    return { bytes, isLeaf: kind === LEAF_PAGE, transaction: this.#number(bytes, this.#word), nodes }
  }

  keyOf({ bytes }: Page, node: number): string {
    return bytes.toString('latin1', node + NODE_HEAD_BYTES, node + NODE_HEAD_BYTES + bytes.readUInt16LE(node + 6))
  }

  childOf({ bytes }: Page, node: number): number {
    return this.#number(bytes, node)
  }

  valueOf({ bytes }: Page, node: number): ValuePlace | undefined {
    const at = node + NODE_HEAD_BYTES + bytes.readUInt16LE(node + 6)
    const length = bytes.readUInt32LE(node)
    if (!(bytes.readUInt16LE(node + 4) & VALUE_ON_OWN_PAGES))
      return at + length > bytes.length ? undefined : { at, length }
    if (at + 2 * this.#word > bytes.length) return undefined
    const own = { number: this.#number(bytes, at), transaction: this.#number(bytes, at + this.#word) }
    return { at: own.number * bytes.length + this.#headBytes, length, own }
  }

  /** What the head of a value's own pages says. */
  headOf({ at }: ValuePlace): { number: number; transaction: number } {
    const head = this.read(at - this.#headBytes, this.#headBytes)
    return { number: this.#number(head, 0), transaction: this.#number(head, this.#word) }
  }

  /** Gives zeros past the end, and where the disk cannot be read. */
  read(position: number, length: number): Buffer {
    const bytes = Buffer.alloc(length)
    try {
      if (position < this.size) readSync(this.#descriptor, bytes, 0, length, position)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EIO') throw error
    }
    return bytes
  }

  get #headBytes(): number {
    return 2 * this.#word + 8
  }

  #number(bytes: Buffer, at: number): number {
    return bytes.readUIntLE(at, Math.min(this.#word, 6))
  }
}
