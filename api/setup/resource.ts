import type { Actor } from '../../access/actors.js'
import type { Complete } from '../../common/shapes.js'
import type { Static, TObject } from '../../common/typebox.js'
import type { Change } from '../../persistence/change.js'
import type { Services } from '../api.js'

/** One attempt to apply a file. */
export interface Job {
  actor: Actor
  change: Change
  /** For a credential that was made for the entry at hand, and is shown this once. */
  reveal(credential: { token: string } | { secret: string }): void
}

/** How an export reads the records of one kind, and how a file changes them. All that does not wait runs in a rehearsal. */
export interface Register<Entry, Row> {
  load(): Row[] | Promise<Row[]>
  /** The entry that would make this record, with its secrets or their hashes, and without what is the default. */
  entryOf(row: Row): Complete<Entry>
  /** Only for a kind whose names need not be unique. Ids sort by age. */
  idOf?(row: Row): string
  /** Whether it is left out of an export, and never pruned. An entry may still match it. */
  isUnlisted?(row: Row): boolean
  /** Slow work that `draft` needs. */
  prepare?(entry: Entry, old: Row | undefined): Promise<void>
  /** Makes the record, or throws a refusal. It adds nothing to the change. */
  draft(entry: Entry, old: Row | undefined, job: Job): Row
  stage(row: Row, old: Row | undefined, job: Job): void
  /** Why it is not pruned, if so. */
  reasonToStay?(row: Row, job: Job): string | undefined
  /** Throws a refusal if it is in use. */
  remove(row: Row, job: Job): void
  /** Follows the last `stage`. */
  finish?(job: Job): void
  /** What will not work as the server will then be. It may throw a refusal to say so. */
  warningOf?(row: Row): string | undefined
  afterCommit?(row: Row, old: Row | undefined): Promise<void> | undefined
}

/** One section of the file. */
export interface Resource<Schema extends TObject = TObject, Row = unknown> {
  section: string
  /** As in the audit log's actions. */
  kind: string
  /** Of an entry. It is made of the route's own. */
  schema: Schema
  /** The field that entries are matched by. A section without one has a single entry, and no list. */
  key?: string
  /** Whether it cannot go while others use it, and so goes after they have been changed. */
  isRemovedLast?: boolean
  open(services: Services): Register<Static<Schema>, Row>
}

/** Leaves out a list, a map or a text that has nothing in it. */
export function unlessEmpty<Value extends object | string>(value: Value | null | undefined): Value | undefined {
  return value && Object.values(value).some((each) => each !== undefined) ? value : undefined
}
