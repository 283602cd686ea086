import { execFile } from 'node:child_process'
import { join } from 'node:path'
import t from 'tap'
import { timedOptions } from '../../dist/cli/client/timed.js'
import { readDays, timingOf } from '../../dist/cli/client/timing.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const cwd = scratchFolder()
const server = await startTestServer(t, { settings: { dataDir: join(cwd, 'data'), location: '52.52,13.40' } })
const controls = { state: { type: 'switch', commandTopic: 'valve-3/set', stateTopic: 'valve-3/state' } }
await server.addDevice({ id: 'valve-3', dialect: 'custom', controls })
await server.addDevice('soil')

function signalbox(words, ...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...words.split(' '), ...args], { cwd, env: { TZ: 'UTC' } }, (_error, out, err) =>
      resolve(out + err),
    )
  })
}

t.test('watering at sunrise, unless the soil is wet, is one line', async (t) => {
  t.match(
    await signalbox(
      'schedule add valve-3 set state=on --for 12m --at sunrise --on mon,wed,fri --unless',
      'soil moisture > 40',
    ),
    'set to valve-3 for 12 min, at sunrise on mon,wed,fri, only if soil moisture <= 40, first at 2027-03-03',
  )
  const client = await server.connect()
  const runWith = async (moisture) => {
    await client.publish('default/devices/soil/telemetry/all', { moisture })
    const [{ scheduleId, nextRunAt }] = await server.ok('GET', '/schedules')
    await server.clock.advanceTo(nextRunAt)
    return scheduleId
  }
  await runWith(55)
  t.match(
    await signalbox('schedule runs', await runWith(40)),
    /ran .*queued\n.*skipped +moisture of soil is 55, and must be <= 40/,
  )
  t.ok(
    (await server.ok('GET', '/commands')).some(({ payload, options }) => payload.state === true && options.for === 720),
  )
})

t.test('a reaction watches a device or a bare payload', async (t) => {
  t.match(
    await signalbox('reaction add soil --offline --after 5m --between sunset-23:00 --publish gone yes'),
    'on soil offline for 300 s, only between sunset and 23:00',
  )
  t.match(await signalbox('reaction add shed/temp --publish hot yes --if', '> 30'), 'shed/temp if the payload > 30')
  t.match(
    await signalbox('reaction add soil --cooldown 5m --publish dry yes --if', 'moisture < 9'),
    'with --watch device',
  )
})

t.test('days are read as people write them', async (t) => {
  for (const text of ['Friday, Saturday and Sundays', 'fri - sun', 'sun sat fri'])
    t.strictSame(readDays(text), ['fri', 'sat', 'sun'])
  t.has(timingOf({ at: '6:30 pm', on: readDays('sun-mon') }), { cron: '30 18 * * 1,0' })
  t.throws(() => readDays('mo'), /such as/)
  t.throws(() => timingOf({ at: '06:30' }), /needs --every day/)
  t.strictSame(readDays('wed', readDays('mon')), ['mon', 'wed'], 'also with the flag repeated')
  t.has(timingOf({ at: '24:00', on: ['sun'] }), { cron: '0 0 * * 1' })
})

t.test('what ends a set is settings, and what ends another command may have a type', async (t) => {
  const read = (type, then) => timedOptions(type, { for: 5, then }).then
  t.strictSame(read('set', 'stop'), { payload: { stop: null } })
  t.strictSame(read('set', 'set fan.speed=0'), { payload: { 'fan.speed': 0 } })
  t.strictSame(read('start', 'stop fan.speed=0'), { type: 'stop', payload: { fan: { speed: 0 } } })
  t.throws(() => read('start', ' '), /--then is empty/)
})
