import { stat } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import type { ApiClient } from '../../common/api-client.js'
import { SetupError, systemCodeOf } from '../../common/errors.js'
import { decodeBackup } from '../../persistence/backup/file-format.js'
import { timeInName, writeWholeFile } from '../../persistence/backup/whole-file.js'

export interface Downloaded {
  createdAt: string
  entries: number
  bytes: number
}

/** Passes a server's backup to `write`, and checks it on the way as a restore will. */
export async function download(client: ApiClient, write: (chunk: Buffer) => Promise<void>): Promise<Downloaded> {
  const response = await client.open('GET', '/backup')
  let bytes = 0
  let entries = 0
  async function* written(): AsyncGenerator<Buffer> {
    for await (const chunk of response) {
      await write(chunk)
      bytes += chunk.length
      yield chunk
    }
  }
  try {
    const { header, pages } = await decodeBackup(written())
    for await (const page of pages) entries += page.length
    return { createdAt: header.createdAt, entries, bytes }
  } catch (error) {
    if (systemCodeOf(error) !== 'ECONNRESET') throw error
    throw new SetupError("The connection ended before the backup was complete. The server's log may say why")
  } finally {
    response.destroy()
  }
}

/** `place` is a file, or a folder in which the file is named after the time. The name appears only on a whole file. */
export async function downloadTo(client: ApiClient, place: string): Promise<Downloaded & { file: string }> {
  const file = await fileFor(place)
  return { file, ...(await writeWholeFile(file, (draft) => download(client, (chunk) => draft.appendFile(chunk)))) }
}

async function fileFor(place: string): Promise<string> {
  const found = await stat(place).catch(() => undefined)
  if (found?.isDirectory() || place.endsWith('/')) {
    return resolve(join(place, `signalbox-${timeInName(Date.now())}.backup`))
  }
  // The rename would put a file in the place of a device or a pipe.
  if (found && !found.isFile()) throw new SetupError(`${place} is not a file. For standard output, give "-"`)
  return resolve(place)
}
