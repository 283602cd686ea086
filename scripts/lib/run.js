import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))

const SIGNALS = ['SIGINT', 'SIGTERM']

/** Runs one step in the project's folder, and ends this process the same way if the step fails or is interrupted. */
export async function run(command, args, options = {}) {
  // By default all goes to stderr: stdout belongs to the server's log.
  const child = spawn(command, args, { cwd: ROOT, stdio: ['ignore', 2, 2], ...options })
  let received
  const forward = (signal) => {
    received = signal
    child.kill(signal)
  }
  for (const signal of SIGNALS) process.on(signal, forward)
  const [code] = await once(child, 'exit')
  for (const signal of SIGNALS) process.off(signal, forward)
  if (received) process.kill(process.pid, received)
  if (received || code !== 0) process.exit(code || 1)
}
