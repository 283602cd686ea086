import { randomInt } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

// Below the ports that Linux (from 32768), macOS and Windows (from 49152) hand to outgoing connections and to port 0.
const FIRST = 15_000
const END = 32_000
const held = new Set()

/**
 * A TCP port that stays this process's to use, also while a server on it restarts. Test files that run in parallel
 * keep off each other's ports by holding the UDP port of the same number, a lock that ends with the process.
 */
export async function freePort() {
  for (let attempt = 0; attempt < 200; attempt++) {
    const port = randomInt(FIRST, END)
    if (await takes(port)) return port
  }
  throw new Error(`Found no free port from ${FIRST} to ${END}`)
}

/** Like `freePort`, for a port that stored data names. Waits for another test file that has it. */
export async function holdPort(port) {
  for (let attempt = 0; !held.has(port) && !(await takes(port)); attempt++) {
    if (attempt === 120) throw new Error(`Port ${port} is in use`)
    await sleep(500)
  }
}

async function takes(port) {
  const lock = createSocket('udp4').bind(port, '127.0.0.1')
  if ((await listens(lock)) && (await isUnused(port))) {
    lock.unref()
    held.add(port)
    return true
  }
  lock.close()
  return false
}

async function isUnused(port) {
  const probe = createServer().listen(port, '127.0.0.1')
  if (!(await listens(probe))) return false
  await once(probe.close(), 'close')
  return true
}

function listens(socket) {
  return once(socket, 'listening').then(
    () => true,
    () => false,
  )
}
