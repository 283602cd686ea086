import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { dirname, join } from 'node:path'
import { Command } from 'commander'
import { addImport } from '../../dist/cli/commands/import.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { programMissing } from '../support/programs.js'
import { ADMIN, ServerUnderTest } from '../support/server.js'

/** Set MOSQUITTO to compare with another build than the installed one. */
const PROGRAM = process.env.MOSQUITTO ?? 'mosquitto'

export const mosquittoMissing = programMissing(PROGRAM, 'mosquitto')

/** Returns the path of the mosquitto.conf among them. */
export function writeFiles(files, folder = scratchFolder()) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), text, { mode: 0o600 })
  }
  return join(folder, 'mosquitto.conf')
}

/** A real Mosquitto on loopback, with the clients of a test server. */
export async function startMosquitto(t, { 'mosquitto.conf': options = '', ...files }) {
  const port = await freePort()
  const lines = [`user ${userInfo().username}`, `listener ${port} 127.0.0.1`, options, '']
  const config = writeFiles({ ...files, 'mosquitto.conf': lines.join('\n') })
  const child = spawn(PROGRAM, ['-c', config], { cwd: dirname(config), stdio: ['ignore', 'ignore', 'pipe'] })
  const exited = once(child, 'exit')
  const broker = Object.assign(new ServerUnderTest(), { config, ports: { mqtt: port } })
  t.teardown(() => {
    broker.dropClients()
    child.kill()
    return exited
  })
  let log = ''
  child.stderr.on('data', (text) => {
    log += text
  })
  broker.logged = async (pattern) => {
    while (!pattern.test(log)) await once(child.stderr, 'data')
  }
  await Promise.race([
    broker.logged(/version \S+ running/),
    exited.then(() => Promise.reject(new Error(`Mosquitto ended: ${log}`))),
  ])
  return broker
}

/** Runs `signalbox import mosquitto` in this process, and resolves with what it prints. */
export async function runImport(server, ...args) {
  const program = new Command()
  const lines = []
  const { log } = console
  addImport(program)
  console.log = (line) => lines.push(line)
  try {
    const target = ['--url', server.url, '--token', ADMIN.token]
    await program.parseAsync(['import', 'mosquitto', ...args, ...target], { from: 'user' })
  } finally {
    console.log = log
  }
  return args.includes('--json') ? JSON.parse(lines.join('\n')) : lines.join('\n')
}
