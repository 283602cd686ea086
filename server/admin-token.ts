import { rmSync } from 'node:fs'
import { newToken } from '../access/secrets.js'
import { ADMIN, type Users } from '../access/users.js'
import { isRefusal, Refusal } from '../common/errors.js'
import type { Log } from '../common/log.js'
import { prepareFolder } from '../persistence/data-folder.js'
import { writePrivateFile } from './private-files.js'
import { adminTokenFile } from './server-file.js'
import type { Settings } from './settings/schema.js'

/** One that is shorter may be what Compose has left of a longer one. */
const SOUND_LENGTH = 16

/** Makes sure that there is an admin. Returns the token if this start made one up. */
export async function ensureAdmin(
  users: Users,
  { adminToken, dataDir }: Settings,
  log: Log,
): Promise<string | undefined> {
  const file = adminTokenFile(dataDir)
  prepareFolder(dataDir)
  if (adminToken) {
    if (adminToken.length < SOUND_LENGTH) {
      const hint = "Compose cuts a value in .env at a $, unless it is in 'single quotes'"
      log.warn({}, `SIGNALBOX_ADMIN_TOKEN has only ${adminToken.length} characters. ${hint}`)
    }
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

export async function resetAdminToken(users: Users, { adminToken, dataDir }: Settings): Promise<string> {
  if (adminToken)
    throw new Refusal('conflict', 'The admin token is set by SIGNALBOX_ADMIN_TOKEN. Change it there, and restart')
  const token = newToken()
  await users.restoreAdmin(token)
  writePrivateFile(adminTokenFile(dataDir), `${token}\n`)
  return token
}
