import { endianness } from 'node:os'
import { DataFile, type Page } from './data-file.js'

/*
 * LMDB maps its file and believes it, so a missing or foreign page kills the process with a signal. This follows the
 * file's trees with plain reads first.
 */

/** Of a larger file whose length is right only the branches are read, so that the start stays quick. */
const READ_WHOLLY_BYTES = 64 * 1024 * 1024

const CUT_SHORT = 'it is cut short'
export const OVERWRITTEN = 'parts of it have been overwritten'

/** Says what is wrong with an LMDB file, if anything. */
export function damageOf(path: string): string | undefined {
  const file = new DataFile(path)
  try {
    return damageIn(file)
  } finally {
    file.close()
  }
}

function damageIn(file: DataFile): string | undefined {
  if (file.size === 0) return 'it is empty'
  if (endianness() === 'BE') return undefined
  const first = file.metaAt(0)
  if (!first) return 'it does not begin as a store does'
  if (file.size < 2 * first.pageSize) return CUT_SHORT
  const second = file.metaAt(first.pageSize)
  if (second?.pageSize !== first.pageSize) return OVERWRITTEN
  const { pageSize, lastPage, trees } = second.transaction > first.transaction ? second : first
  // Being short proves nothing: the last pages may be free ones that were never written.
  const isThorough = file.size < (lastPage + 1) * pageSize || file.size <= READ_WHOLLY_BYTES

  function damageUnder(number: number, depth: number): string | undefined {
    if ((number + 1) * pageSize > file.size) return CUT_SHORT
    const page = file.page(number, pageSize)
    if (page?.isLeaf !== (depth === 1)) return OVERWRITTEN
    if (depth === 2 && !isThorough) return undefined
    for (const node of page.nodes) {
      if (node === undefined) return OVERWRITTEN
      const damage = depth > 1 ? damageUnder(file.childOf(page, node), depth - 1) : damageOfValue(file, page, node)
      if (damage) return damage
    }
    return undefined
  }

  for (const { root, depth } of trees) {
    const damage = depth > 0 && damageUnder(root, depth)
    if (damage) return damage
  }
  return undefined
}

function damageOfValue(file: DataFile, page: Page, node: number): string | undefined {
  const place = file.valueOf(page, node)
  if (!place) return OVERWRITTEN
  if (!place.own) return undefined
  if (place.at + place.length > file.size) return CUT_SHORT
  return file.headOf(place).number === place.own.number ? undefined : OVERWRITTEN
}
