import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { startAgent } from '../../dist/agent/agent.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

export const REQUESTS = 'cmd/neo/hubble/req'
export const SHADOW = '/things/hubble/shadow'

/** Timers that fire only when a test says so. */
export class HandClock {
  timers = new Set()

  after(ms, callback) {
    const timer = { ms, callback }
    this.timers.add(timer)
    return () => this.timers.delete(timer)
  }

  /** Fires the shortest timer, and returns its length. */
  fire() {
    const [timer] = [...this.timers].sort((a, b) => a.ms - b.ms)
    this.timers.delete(timer)
    timer.callback()
    return timer.ms
  }
}

export function fileWith(content, name = 'agent.json') {
  const path = join(scratchFolder(), name)
  writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content))
  return path
}

/** A server with the neo device `hubble`, and ways to start its agent and to talk to it. */
export async function startBench(t, device = {}) {
  const server = await startTestServer(t)
  const { token } = await server.addDevice({ id: 'hubble', dialect: 'neo', ...device })
  const login = { url: `mqtt://127.0.0.1:${server.ports.mqtt}`, id: 'hubble', token, stateDir: scratchFolder() }
  const user = await server.watch(['cmd/neo/hubble/res/#', '$aws/things/hubble/shadow/update/documents'])

  async function launch(options) {
    const log = new TestLog()
    const screen = { write: (line) => log.info({}, line.trimEnd()) }
    const clock = new HandClock()
    const agent = await startAgent({ ...login, simulate: true, screen, clock, ...options })
    t.teardown(() => agent.stop())
    return { ...agent, log, clock, said: (pattern) => log.lines.filter(({ msg }) => pattern.test(msg)).length }
  }

  return {
    server,
    login,
    user,
    launch,
    async start(options) {
      const agent = await launch(options)
      await agent.ready
      return agent
    },
    send: (type, payload = {}) => server.ok('POST', `/devices/hubble/commands/${type}?wait=15`, payload),
    /** Publishes past the router, and resolves with the next answer on the bare response topic. */
    async ask(request) {
      await user.publish(REQUESTS, request)
      return (await user.take('cmd/neo/hubble/res')).json
    },
    /** The next state of the shadow that fits. */
    async shadow(fits = () => true) {
      for (;;) {
        const { state } = (await user.take('$aws/#')).json.current
        if (state.reported && fits(state)) return state
      }
    },
  }
}

/** `signalbox agent` as a process, with `settings` as its flags. */
export function spawnAgent(t, settings, { env, nodeArgs = [] } = {}) {
  const flags = Object.entries(settings).map(
    ([name, value]) => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}=${value}`,
  )
  const child = spawn(process.execPath, [...nodeArgs, MAIN, 'agent', ...flags], {
    env: { ...env },
    cwd: scratchFolder(),
  })
  const log = new TestLog()
  createInterface(child.stdout).on('line', (line) => log.info({}, line))
  let stderr = ''
  child.stderr.on('data', (chunk) => {
    stderr += chunk
  })
  t.teardown(() => child.kill('SIGKILL'))
  return { child, log, ended: once(child, 'close').then(([code]) => ({ code, stderr })) }
}
