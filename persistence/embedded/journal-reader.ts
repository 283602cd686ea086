import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { SetupError } from '../../common/errors.js'
import type { Log } from '../../common/log.js'
import {
  decodeBody,
  findRecords,
  firstLayoutBodies,
  LAYOUT,
  type Place,
  type Position,
  TITLE,
} from './journal-format.js'
import { DATA_FILE, damaged, journalPath } from './store-folder.js'
import { positionOf, type Updates } from './updates.js'

/** The batches that a database lacks, in order. Throws if some that had been synced cannot be read. */
export function readJournal(folder: string, from: Position, log: Log): Updates[] {
  const generations = [from.generation, from.generation + 1]
  if (from.layout === undefined) {
    return generations.flatMap((generation) => {
      const path = journalPath(folder, generation)
      return existsSync(path)
        ? Array.from(firstLayoutBodies(readFileSync(path), { ...from, generation }), decodeBody)
        : []
    })
  }
  if (from.layout > LAYOUT) throw new SetupError(`The journal in ${folder} is from a newer release. Run that one`)

  const batches: Updates[] = []
  /** The first place at which a write is not whole, or missing with others behind it. */
  let gap: Pick<Place, 'generation' | 'offset'> | undefined
  let before: number | undefined
  for (const generation of generations) {
    const { whole, broken } = findRecords(readFile(journalPath(folder, generation)), from)
    let end = TITLE.length
    for (const record of whole) {
      if (record.generation !== generation) throw damaged(join(folder, DATA_FILE), 'it is older than its journal')
      if (before !== undefined && record.before !== before) gap ??= { generation: from.generation, offset: before }
      if (record.offset !== end) gap ??= { generation, offset: end }
      if (!gap) {
        batches.push(decodeBody(record.body))
        end = record.end
      } else if (record.synced > (generation === gap.generation ? gap.offset : 0)) {
        throw lostAt(journalPath(folder, gap.generation), gap.offset)
      }
    }
    if (broken.includes(end)) gap ??= { generation, offset: end }
    before = end
  }
  if (gap) {
    const file = journalPath(folder, gap.generation)
    const message = `Left out the last writes in ${file}, which are not whole. If a crash cut them short, they were never acknowledged`
    log.warn({ offset: gap.offset }, message)
  }
  return batches
}

/** All batches that are whole, whatever lies between them. With no position, those of the latest run. */
export function salvageJournal(folder: string, from?: Position): Updates[] {
  const records = [0, 1].flatMap((generation) => {
    const path = journalPath(folder, generation)
    const { whole } = findRecords(existsSync(path) ? readFileSync(path) : Buffer.alloc(0), from)
    return whole.filter((record) => record.generation === whole[0]?.generation)
  })
  const batches = records.map(({ run, body }) => ({ run, updates: decodeBody(body) }))
  batches.sort((a, b) => (positionOf(a.updates) ?? 0) - (positionOf(b.updates) ?? 0))
  return batches.filter(({ run }) => run === batches.at(-1)?.run).map(({ updates }) => updates)
}

function readFile(path: string): Buffer {
  if (!existsSync(path)) throw damaged(path, 'it is missing, and the server had not stopped cleanly')
  const file = readFileSync(path)
  if (file.subarray(0, TITLE.length).equals(TITLE)) return file
  throw damaged(path, file.length === 0 ? 'it is empty' : 'it does not begin as a journal does')
}

function lostAt(path: string, offset: number): SetupError {
  return damaged(path, `the write at byte ${offset} cannot be read, and others followed it`)
}
