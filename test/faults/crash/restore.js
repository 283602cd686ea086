import { execFile } from 'node:child_process'
import { createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { promisify } from 'node:util'
import { scratchFolder } from '../../support/folders.js'
import { ADMIN } from '../../support/server.js'
import { MAIN } from '../../support/server-process.js'

export async function saveBackup(server) {
  const file = join(scratchFolder(), 'crash.backup')
  const response = await fetch(`${server.url}/backup`, { headers: { authorization: `Bearer ${ADMIN.token}` } })
  if (!response.ok) throw new Error(`The backup was refused: ${await response.text()}`)
  await pipeline(response.body, createWriteStream(file))
  return file
}

/** Replaces the data of a stopped server, and resolves with what `signalbox restore` reports. */
export async function restoreFrom(file, { settings: { dataDir, redisUrl } }, { resume }) {
  const store = ['--data-dir', dataDir, ...(redisUrl ? ['--redis-url', redisUrl] : [])]
  const args = [MAIN, 'restore', file, ...store, '--force', '--json', ...(resume ? ['--resume'] : [])]
  const { stdout } = await promisify(execFile)(process.execPath, args, { env: {}, cwd: dataDir })
  return JSON.parse(stdout)
}
