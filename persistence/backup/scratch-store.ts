import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Backend } from '../backend.js'
import { EmbeddedBackend } from '../embedded/embedded-backend.js'

/** Lends an empty store on disk, in which a backup of any size can be checked and changed. */
export async function withScratchStore<Result>(use: (backend: Backend) => Promise<Result>): Promise<Result> {
  const folder = await mkdtemp(join(tmpdir(), 'signalbox-restore-'))
  const remove = (): Promise<void> => rm(folder, { recursive: true, force: true })
  let backend: Backend | undefined
  try {
    backend = await EmbeddedBackend.open(folder)
    // Open files outlive their names, so even a kill leaves no keys lying about. Windows refuses this.
    await remove().catch(() => {})
    return await use(backend)
  } finally {
    await backend?.close()
    await remove()
  }
}
