import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { variableOf } from '../../dist/server/settings/schema.js'
import { TestLog } from './log.js'
import { ServerUnderTest } from './server.js'

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

const running = new Set()
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** `signalbox serve` as a process of its own, on the real clock, for tests that kill it. */
export class ServerProcess extends ServerUnderTest {
  stderr = ''

  /** Starts it without waiting. `exited` resolves with its exit code. */
  launch({ args = [], nodeArgs = [], cwd = this.settings.dataDir, env: more, main = this.main ?? MAIN } = {}) {
    const variables = Object.entries(this.settings).map(([name, value]) => [variableOf(name), value ?? ''])
    const env = { PATH: process.env.PATH, ...Object.fromEntries(variables), ...more }
    const child = spawn(process.execPath, [...nodeArgs, main, 'serve', ...args], { env, cwd })
    const log = new TestLog()
    running.add(child)
    Object.assign(this, { child, log, main, stderr: '' })
    this.exited = once(child, 'close').then(([code]) => running.delete(child) && code)
    createInterface(child.stdout).on('line', (line) => log.add(JSON.parse(line)))
    child.stderr.on('data', (chunk) => {
      this.stderr += chunk
    })
    return this
  }

  async ready() {
    const line = await Promise.race([this.log.seen(/Signalbox is ready/), this.exited])
    if (!line?.ports) throw new Error(`The server ended before it was ready: ${this.stderr}`)
    this.ports = line.ports
    return this
  }

  start(options) {
    return this.launch(options).ready()
  }

  async kill(signal = 'SIGKILL') {
    this.child.kill(signal)
    const code = await this.exited
    this.dropClients()
    return code
  }

  async crashAndRestart() {
    await this.kill()
    await this.start()
  }
}

/** A process that has not been started yet, and is killed when the test ends. */
export function serverProcess(t, settings) {
  const server = new ServerProcess(settings)
  t.teardown(() => server.child && server.kill())
  return server
}

export function startServerProcess(t, { settings, ...options } = {}) {
  return serverProcess(t, settings).start(options)
}
