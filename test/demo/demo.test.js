import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { MAIN } from '../support/server-process.js'

t.test('the demo starts, each command that it suggests works, and Ctrl-C leaves nothing behind', async (t) => {
  const [TMPDIR, cwd] = [scratchFolder(), scratchFolder()]
  const demo = spawn(process.execPath, [MAIN, 'demo', '--http-port', '0'], { env: { TMPDIR }, cwd })
  t.teardown(() => demo.kill('SIGKILL'))
  const screen = new TestLog()
  createInterface(demo.stdout).on('line', (line) => screen.info({}, line.trim()))
  await screen.seen(/The display shows "Signalbox"/)

  const lines = screen.lines.map(({ msg }) => msg)
  const exports = lines.filter((line) => line.startsWith('export '))
  const paste = async (line) => {
    const script = ['signalbox() { "$NODE" "$MAIN" "$@"; }', ...exports, line].join('\n')
    const env = { NODE: process.execPath, MAIN }
    return (await promisify(execFile)('/bin/sh', ['-c', script], { env, cwd })).stdout
  }
  const [greeting, batch, firmware, set, found, list] = await Promise.all(
    lines.filter((line) => line.startsWith('signalbox ')).map(paste),
  )
  t.match(greeting, 'completed')
  await screen.seen(/The display shows "Hello world"/)
  t.match(batch, 'completed')
  t.match(firmware, /executing.*completed.*"version":"2.0.0"/s)
  t.match(set, /completed|confirmed/)
  t.match(found, 'henhouse')
  t.equal(list.match(/\bonline\b/g).length, 12)

  const link = new URL(lines.find((line) => line.includes('/console/#token=')))
  t.match(await (await fetch(link)).text(), '<title>Signalbox</title>')
  const body = JSON.stringify({ name: 'admin', password: link.hash.replace('#token=', '') })
  t.equal((await fetch(`${link.origin}/auth/login`, { method: 'POST', body })).status, 200)

  const headers = { authorization: `Bearer ${JSON.parse(body).password}` }
  const get = async (path) => (await fetch(link.origin + path, { headers })).json()
  t.ok((await get('/devices/press/telemetry')).series.pressure.length > 45, 'the plots have an hour behind them')
  t.equal((await get('/devices/press/outages')).length, 1)
  const garden = await get('/devices?group=garden')
  t.same(new Set(garden.map(({ dialect }) => dialect)), new Set(['tasmota', 'shelly', 'zigbee2mqtt', 'homeassistant']))
  t.same(
    garden.flatMap(({ problems }) => problems),
    [],
  )
  const sets = await get('/commands?type=set')
  t.same([sets.length, sets.filter(({ status }) => status !== 'completed')], [11, []])

  const example = `signalbox apply '${fileURLToPath(new URL('../../examples/greenhouse.yaml', import.meta.url))}'`
  const applied = await paste(example)
  t.match(applied, 'Added 7, changed 2 and deleted 0')
  t.notMatch(applied, 'Warning')
  const [{ scheduleId }] = await get('/schedules')
  const run = await fetch(`${link.origin}/schedules/${scheduleId}/run`, { method: 'POST', headers })
  t.equal((await run.json()).outcome, 'ran', "the demo's soil is dry enough")

  demo.kill('SIGINT')
  t.same(await once(demo, 'close'), [0, null])
  t.same([...readdirSync(TMPDIR), ...readdirSync(cwd)], [])
})
