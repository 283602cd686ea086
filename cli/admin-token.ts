import { renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { newToken } from '../access/secrets.js'
import { ADMIN, type Users } from '../access/users.js'
import { isRefusal } from '../common/errors.js'
import { prepareFolder } from '../persistence/data-folder.js'
import type { Settings } from './settings/schema.js'

export function adminTokenFile(dataDir: string): string {
  return join(dataDir, 'admin-token')
}

/** Replaces a file in one step with one that only its owner can read. */
export function writePrivateFile(file: string, text: string): void {
  const draft = `${file}.${process.pid}`
  writeFileSync(draft, text, { mode: 0o600, flush: true })
  renameSync(draft, file)
}

/** Makes sure that there is an admin. Returns the token if this start made one up. */
export async function ensureAdmin(users: Users, { adminToken, dataDir }: Settings): Promise<string | undefined> {
  const file = adminTokenFile(dataDir)
  prepareFolder(dataDir)
  if (adminToken) {
    await users.restoreAdmin(adminToken)
    writePrivateFile(file, `${adminToken}\n`)
    return undefined
  }
  if (users.all().length > 0) return undefined
  const token = newToken()
  // The file comes first: a crash between the two must not leave an admin whose token nobody has.
  writePrivateFile(file, `${token}\n`)
  try {
    await users.create({ name: ADMIN, role: ADMIN }, token)
    return token
  } catch (error) {
    rmSync(file)
    if (isRefusal(error, 'already_exists')) return undefined
    throw error
  }
}
