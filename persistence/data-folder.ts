import { accessSync, constants, mkdirSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { messageOf, SetupError } from '../common/errors.js'

export function prepareFolder(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 })
    accessSync(folder, constants.W_OK)
  } catch (error) {
    throw unwritableFolder(folder, error)
  }
}

export function unwritableFolder(folder: string, cause: unknown): SetupError {
  return new SetupError(
    `Cannot write to the data folder ${folder} (${messageOf(cause)}). Mend that, or set SIGNALBOX_DATA_DIR to another`,
  )
}

/** Makes a rename outlast a power cut, on the file systems that can. */
export async function syncFolder(folder: string): Promise<void> {
  const handle = await open(folder).catch(() => undefined)
  await handle?.sync().catch(() => {})
  await handle?.close()
}
