import { spawn } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import t from 'tap'
import { ADMIN } from '../../support/server.js'
import { startBench, until } from './bench.js'

const ROOT = new URL('../../../', import.meta.url)
const CURL = /^curl (?:-X (\w+) )?.*?localhost:8080([^\s']+)'?[\s\\]+-d '([^']*)'/gm

const bench = await startBench(t)
const { server } = bench

/** A page's JavaScript example, and a function for each of its curl commands. */
function readPage(path) {
  const page = readFileSync(new URL(`docs/${path}.md`, ROOT), 'utf8')
  const requests = [...page.matchAll(CURL)].map(
    ([, method = 'POST', url, body]) =>
      () =>
        server.ok(method, url, body),
  )
  return { program: /```js\n(.*?)```/s.exec(page)[1], requests }
}

function run(t, program, env) {
  const args = ['--input-type=module', '-e', program]
  const child = spawn(process.execPath, args, { cwd: ROOT, env, stdio: ['ignore', 'pipe', 'inherit'] })
  t.teardown(() => child.kill())
  return child
}

/** Follows a dialect's page as far as its first command. */
async function follow(t, dialect) {
  const { program, requests } = readPage(`dialects/${dialect}`)
  const [register, send, ...more] = requests
  const device = await register()
  run(t, program, { MQTT_URL: `mqtt://127.0.0.1:${server.ports.mqtt}`, DEVICE_TOKEN: device.token })
  const command = await send()
  t.equal(command.status, 'completed')
  t.strictSame((await bench.view(device)).problems, [])
  return { device, command, more }
}

t.jobs = 4

t.test('the deiot example obeys its own page and the examples of the commands page', async (t) => {
  t.strictSame((await follow(t, 'deiot')).command.response, { reportInterval: 60 })
  const { program, requests } = readPage('commands')
  const [send, setPolicies] = requests
  t.equal((await send()).status, 'completed')
  t.match(await setPolicies(), { policies: [{ type: 'update' }] })
  const { stdout } = run(t, program, { SIGNALBOX_URL: server.url, TOKEN: ADMIN.token })
  let last
  for await (last of createInterface(stdout)) if (last.endsWith('completed')) break
  t.match(last, /^\S+ completed$/)
})

t.test('the cococo example completes a command', async (t) => {
  t.match((await follow(t, 'cococo')).command.response, { litres: 2 })
})

t.test('the neo example completes a command, lists its operations and answers a heartbeat', async (t) => {
  const { device, command } = await follow(t, 'neo')
  t.strictSame(command.response, { commandResponse: 'Showing Hello' })
  t.match((await bench.shows(device, ({ operations }) => operations.length > 0)).operations, [{ module: 'display' }])
  const app = await server.watch('dt/neo/heartbeat/res')
  await app.publish('dt/neo/heartbeat/req')
  let answer
  while (answer?.clientId !== device.id) answer = (await app.take()).json
  t.strictSame(answer, { clientId: 'sign' })
})

t.test('the biot example completes a command and runs a session', async (t) => {
  const [startSession] = (await follow(t, 'biot')).more
  const path = `/sessions/${(await startSession()).sessionId}`
  const get = (below) => () => server.ok('GET', path + below)
  t.match(await until(get('/measurements'), (list) => list.length > 0), [{ data: { bpm: 72 } }])
  await server.ok('DELETE', path)
  await until(get(''), ({ status }) => status === 'stopped')
})
