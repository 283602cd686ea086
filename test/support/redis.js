import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { freePort } from './ports.js'
import { programMissing } from './programs.js'

/** Set REDIS to try another build, such as valkey-server. */
export const REDIS = process.env.REDIS ?? 'redis-server'
export const redisMissing = programMissing(REDIS, 'redis-server')

const running = new Set()
// A test that crashes or times out runs no teardown.
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL')
})

/** A Redis of the test's own, as durable as the one in docker-compose.yml. `args` override its settings. */
export async function startRedis(t, { args = [] } = {}) {
  const port = await freePort()
  const dir = mkdtempSync(join(tmpdir(), 'signalbox-redis-'))
  const settings = { port, dir, bind: '127.0.0.1', appendonly: 'yes', appendfsync: 'always', save: '' }
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)])
  let child

  async function start() {
    if (running.has(child)) throw new Error('This Redis is already running')
    const started = spawn(REDIS, [...flags, ...args], { stdio: ['ignore', 'pipe', 'pipe'] })
    running.add(started)
    started.on('exit', () => running.delete(started))
    child = started
    await ready(started)
  }

  async function stop(signal = 'SIGKILL') {
    if (!running.has(child)) return
    child.kill(signal)
    await once(child, 'exit')
  }

  t.teardown(async () => {
    await stop()
    rmSync(dir, { recursive: true, force: true })
  })
  await start()
  return { url: `redis://127.0.0.1:${port}`, port, dir, stop, start, pid: () => child.pid }
}

function ready(child) {
  return new Promise((resolve, reject) => {
    let output = ''
    const read = (chunk) => {
      output += chunk
      if (/ready to accept connections/i.test(output)) resolve()
    }
    child.stdout.on('data', read)
    child.stderr.on('data', read)
    child.on('error', reject)
    child.on('close', () => reject(new Error(`redis-server ended before it was ready:\n${output}`)))
  })
}
