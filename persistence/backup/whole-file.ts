import { randomBytes } from 'node:crypto'
import { rmSync } from 'node:fs'
import { type FileHandle, open, rename } from 'node:fs/promises'
import { dirname } from 'node:path'
import { SetupError, systemCodeOf } from '../../common/errors.js'
import { syncFolder } from '../data-folder.js'

/** As in `20270301T120000Z`, which sorts, and which every file system takes. */
export function timeInName(time: number): string {
  return new Date(time).toISOString().replace(/[-:]|\.\d+/g, '')
}

/** Has `fill` write a private draft, which gets the file's name only when it is whole and on disk. */
export async function writeWholeFile<Result>(
  file: string,
  fill: (draft: FileHandle) => Promise<Result>,
): Promise<Result> {
  const draft = `${file}.${randomBytes(4).toString('hex')}.partial`
  const handle = await open(draft, 'wx+', 0o600).catch((error) => {
    throw new SetupError(`Cannot write to the folder ${dirname(file)} (${systemCodeOf(error)})`, { cause: error })
  })
  const discard = (): void => rmSync(draft, { force: true })
  process.once('exit', discard)
  try {
    const result = await fill(handle)
    await handle.sync()
    await handle.close()
    await rename(draft, file)
    await syncFolder(dirname(file))
    return result
  } finally {
    process.off('exit', discard)
    await handle.close()
    discard()
  }
}
