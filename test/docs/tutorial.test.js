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
const STAND_INS = `npm() { [ "$1 $2" = 'start --' ] && shift 2 && exec "${process.execPath}" "${MAIN}" serve "$@"; }
npx() { [ "$1" = signalbox ] && shift && "${process.execPath}" "${MAIN}" "$@"; }
mosquitto() { exec mosquitto -c <(cat "$2"; echo "user $(id -un)"); }
set -e`
const IS_READY = /Signalbox is ready|version \S+ running|is connected|Waiting for alerts/

/** `…` stands for any text, and other lines may come between those that are shown. */
function patternOf(shown) {
  const literal = shown.trim().replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
  return new RegExp(literal.replaceAll('…', '.*').replaceAll('\n', '[^]*'))
}

t.test('the commands of the tutorial do what it says', { skip: programMissing('mosquitto') }, async (t) => {
  const cwd = scratchFolder()
  symlinkSync(join(ROOT, 'examples'), join(cwd, 'examples'))
  const ports = { 8080: await freePort(), 1883: await freePort(), 2586: await freePort() }
  const env = {
    ...{
      PATH: process.env.PATH,
      SIGNALBOX_HOST: '127.0.0.1',
      SIGNALBOX_MQTTS_PORT: 'off',
      SIGNALBOX_HTTPS_PORT: 'off',
    },
    ...{ SIGNALBOX_HTTP_PORT: ports[8080], SIGNALBOX_MQTT_PORT: ports[1883] },
  }
  const page = readFileSync(join(ROOT, 'docs/tutorial.md'), 'utf8').replace(/8080|1883|2586/g, (port) => ports[port])
  const server = Object.assign(new ServerUnderTest(), { ports: { http: ports[8080] } })
  const call = (method, path) =>
    server.ok(method, path, undefined, { token: readFileSync(join(cwd, 'data/admin-token'), 'utf8').trim() })
  const stops = {}
  let printed = ''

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
    const [, terminal = 'fourth', note = ''] = /^# (\w+) terminal(.*)/.exec(text.toLowerCase()) ?? []
    if (note.includes('ctrl-c here')) await stops[terminal]()
    if (note.includes('and in the second')) await stops.second()
    const child = spawn('bash', ['-c', `${STAND_INS}\n${text.replace(/^node /m, 'exec node ')}`], { cwd, env })
    const closed = once(child, 'close')
    let own = ''
    stops[terminal] = () => child.kill('SIGINT') && closed
    t.teardown(stops[terminal])
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (chunk) => {
        printed += chunk
        own += chunk
      })
    }
    if (note.includes('leave it running'))
      await until(
        () => own,
        (all) => IS_READY.test(all),
      )
    else t.equal((await closed)[0], 0, text.split('\n')[0], { own })
    // A reader takes longer over the next paragraph than the gateway takes to come back.
    if (text.includes('--location'))
      await until(
        () => call('GET', '/clients'),
        ({ length }) => length > 0,
      )
    if (text.includes('schedule add')) {
      await until(
        () => call('GET', '/devices/bed-3-soil'),
        ({ state }) => 'soil_moisture' in state,
      )
      const [{ scheduleId }] = await call('GET', '/schedules')
      const { commandId } = await call('POST', `/schedules/${scheduleId}/run`)
      t.match(await call('GET', `/commands/${commandId}?wait=10`), { status: 'completed', options: { for: 720 } })
    }
  }
  t.match(printed, /name: Watering.*name: Garden is offline/s)
})
