import { SetupError } from '../common/errors.js'
import type { Log } from '../common/log.js'
import type { Entry } from './backend.js'
import { Change, VersionConflict } from './change.js'
import { keyAfter, under } from './keys.js'
import type { Store } from './store.js'

/** Raise this, and add a migration, with any change that an earlier release would misread. */
export const FORMAT_VERSION = 3
export const FORMAT_KEY = 'meta/format'
const PROGRESS_KEY = 'meta/migration'
const PAGE_SIZE = 500

/** One pass over the keys with a prefix, on the way to a format. */
export interface Migration {
  name: string
  toFormat: number
  prefix: string
  /** Stages what becomes of a page. It must pass over entries that it has made itself. */
  convert(change: Change, page: Entry[], store: Store): void | Promise<void>
}

/** For records that a format no longer has. */
export function removalOf(prefix: string, toFormat: number): Migration {
  const convert: Migration['convert'] = (change, page) => {
    for (const { key } of page) change.remove(key)
  }
  return { name: `remove-${prefix}`, toFormat, prefix, convert }
}

interface Progress {
  /** The names of the migrations that have not finished. */
  left: string[]
  from?: string
}

/**
 * Brings the store to the present format. The number is raised first, which keeps earlier releases off data that is half
 * converted. Each page is stored with the progress, so a kill loses nothing and two nodes never both convert one.
 */
export async function migrate(store: Store, migrations: readonly Migration[], log: Log): Promise<void> {
  for (;;) {
    try {
      await raiseFormat(store, migrations, log)
      while (await convertPage(store, migrations));
      return
    } catch (error) {
      if (!(error instanceof VersionConflict)) throw error
    }
  }
}

async function raiseFormat(store: Store, migrations: readonly Migration[], log: Log): Promise<void> {
  const { value: format = FORMAT_VERSION, version = 0 } = (await store.getJson<number>(FORMAT_KEY)) ?? {}
  if (format > FORMAT_VERSION) {
    throw new SetupError(
      `The stored data is in format ${format}, and this Signalbox reads up to format ${FORMAT_VERSION}. Run a newer release`,
    )
  }
  if (format === FORMAT_VERSION && version > 0) return
  const change = new Change().putJson(FORMAT_KEY, FORMAT_VERSION, version)
  if (format < FORMAT_VERSION) {
    const unfinished = await store.getJson<Progress>(PROGRESS_KEY)
    const names = migrations.filter(({ toFormat }) => toFormat > format).map(({ name }) => name)
    const left = [...(unfinished?.value.left ?? []), ...names]
    change.putJson(PROGRESS_KEY, { ...unfinished?.value, left }, unfinished?.version ?? 0)
    log.info({}, `Converting the stored data from format ${format} to ${FORMAT_VERSION}`)
  }
  await store.commit(change)
}

/** Returns whether there is more to do. */
async function convertPage(store: Store, migrations: readonly Migration[]): Promise<boolean> {
  const progress = await store.getJson<Progress>(PROGRESS_KEY)
  if (!progress) return false
  const { left, from } = progress.value
  const migration = migrations.find(({ name }) => name === left[0])
  const change = new Change()
  if (migration) {
    const span = under(migration.prefix)
    const { entries, more } = await store.range({ from: from ?? span.from, to: span.to, limit: PAGE_SIZE })
    await migration.convert(change, entries, store)
    const last = entries.at(-1)
    const next: Progress = more && last ? { left, from: keyAfter(last.key) } : { left: left.slice(1) }
    change.putJson(PROGRESS_KEY, next, progress.version)
  } else {
    change.remove(PROGRESS_KEY, progress.version)
  }
  await store.commit(change)
  return migration !== undefined
}
