import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ROOT } from '../../scripts/lib/run.js'
import { until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { programMissing } from '../support/programs.js'
import { ServerUnderTest } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

/** The page's commands run as written, but on free ports, and without npm's own start-up before each. */
const STAND_INS = `npm() { [ "$*" = start ] && exec "${process.execPath}" "${MAIN}" serve; }
npx() { [ "$1" = signalbox ] && shift && exec "${process.execPath}" "${MAIN}" "$@"; }`

/** `…` stands for any text, and other lines may come between those that are shown. */
function patternOf(shown) {
  const literal = shown.trim().replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
  return new RegExp(literal.replaceAll('…', '.*').replaceAll('\n', '[^]*'))
}

t.test('the commands of the tutorial do what it says', { skip: programMissing('curl', 'curl') }, async (t) => {
  const cwd = scratchFolder()
  symlinkSync(join(ROOT, 'examples'), join(cwd, 'examples'))
  const ports = { 8080: await freePort(), 8883: await freePort(), 9000: await freePort() }
  const env = {
    ...{ PATH: process.env.PATH, SIGNALBOX_HOST: '127.0.0.1', SIGNALBOX_MQTT_PORT: 'off', SIGNALBOX_HTTPS_PORT: 'off' },
    ...{ SIGNALBOX_HTTP_PORT: ports[8080], SIGNALBOX_MQTTS_PORT: ports[8883] },
  }
  const page = readFileSync(join(ROOT, 'docs/tutorial.md'), 'utf8').replace(/8080|8883|9000/g, (port) => ports[port])
  let printed = ''
  const statuses = []

  for (const [, kind, text] of page.matchAll(/```(sh|text)\n(.*?)```/gs)) {
    if (kind === 'text') {
      t.match(
        await until(
          () => printed,
          (all) => patternOf(text).test(all),
        ),
        patternOf(text),
      )
      continue
    }
    const child = spawn('bash', ['-c', `${STAND_INS}\n${text.replace(/^node /m, 'exec node ')}`], { cwd, env })
    const closed = once(child, 'close')
    t.teardown(() => child.kill() && closed)
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (chunk) => {
        printed += chunk
      })
    }
    if (text.includes('Leave it running')) await Promise.race([once(child.stdout, 'data'), closed])
    else statuses.push((await closed)[0])
    if (text.includes('npm start'))
      await until(
        () => printed,
        (all) => all.includes('Signalbox is ready'),
      )
  }
  t.strictSame(statuses, [...Array(statuses.length - 1).fill(0), 2], 'only the last command fails')
  t.match(printed, /lamp +lamp +connected/)

  const server = Object.assign(new ServerUnderTest(), { ports: { http: ports[8080] } })
  const token = readFileSync(join(cwd, 'data/admin-token'), 'utf8').trim()
  const call = (method, path) => server.ok(method, path, undefined, { token })
  const [{ scheduleId, nextRunAt }] = await call('GET', '/schedules')
  t.ok(Date.parse(nextRunAt) <= Date.now() + 60_000)
  const { commandId } = await call('POST', `/schedules/${scheduleId}/run`)
  t.hasStrict(await call('GET', `/commands/${commandId}?wait=10`), { type: 'gpio.toggle', status: 'completed' })
  t.ok((await call('GET', '/devices/lamp/telemetry')).series['pins.led'].some(({ max }) => max === 1))
})
