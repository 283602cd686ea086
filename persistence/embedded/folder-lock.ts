import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { closeSync, existsSync, openSync, readdirSync, realpathSync, rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { SetupError, systemCodeOf } from '../../common/errors.js'

const MAX_SOCKET_PATH = 100

/**
 * Takes a data folder for this process, and returns the function that gives it back. The lock is a listening socket:
 * unlike a process id it dies with its process, and means the same in every container that mounts the folder.
 */
export async function lockFolder(folder: string): Promise<() => Promise<void>> {
  const { place, prefix, release } = socketPlace(folder)
  const ownName = `${prefix}${randomBytes(6).toString('hex')}`
  const server = createServer((socket) => socket.destroy())
  const unlock = async (): Promise<void> => {
    await new Promise((resolve) => server.close(resolve))
    release()
  }
  try {
    // Listening before looking means that of two servers starting together, at least one sees the other.
    await once(server.listen(join(place, ownName)), 'listening')
    for (const name of readdirSync(place)) {
      if (!name.startsWith(prefix) || name === ownName) continue
      if (await isListening(join(place, name))) {
        throw new SetupError(
          `Another Signalbox server is using the data folder ${folder}. Stop it, or set SIGNALBOX_DATA_DIR to another`,
        )
      }
      rmSync(join(place, name), { force: true })
    }
  } catch (error) {
    await unlock()
    throw error
  }
  return unlock
}

/** A socket's path must be short, and the folder's may not be. */
function socketPlace(folder: string): { place: string; prefix: string; release: () => void } {
  const prefix = '.lock-'
  if (existsSync('/proc/self/fd')) {
    const descriptor = openSync(folder, 'r')
    return { place: `/proc/self/fd/${descriptor}`, prefix, release: () => closeSync(descriptor) }
  }
  const real = realpathSync(folder)
  if (Buffer.byteLength(real) + 20 <= MAX_SOCKET_PATH) return { place: real, prefix, release: () => {} }
  const hash = createHash('sha256').update(real).digest('hex').slice(0, 16)
  return { place: tmpdir(), prefix: `signalbox-${hash}-`, release: () => {} }
}

async function isListening(path: string): Promise<boolean> {
  const socket = connect(path)
  try {
    await once(socket, 'connect')
    return true
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT'].includes(systemCodeOf(error) ?? '')
  } finally {
    socket.destroy()
  }
}
