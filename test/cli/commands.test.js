import { execFile, spawn } from 'node:child_process'
import { rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readFields } from '../../dist/cli/client/arguments.js'
import { SIMULATORS } from '../../dist/demo/simulators.js'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const cwd = scratchFolder()
const server = await startTestServer(t, { settings: { dataDir: join(cwd, 'data') } })

function signalbox(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...args], { cwd, env: { TZ: 'UTC' } }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    )
  })
}

const json = async (...args) => JSON.parse((await signalbox(...args, '--json')).stdout)

t.test(
  'device add writes the certificate files, and its mosquitto_sub line works as printed',
  { skip: programMissing('mosquitto_sub', 'mosquitto-clients') },
  async (t) => {
    const { stdout } = await signalbox('device', 'add', 'hubble', '--dialect', 'neo')
    t.equal(statSync(join(cwd, 'hubble/key.pem')).mode & 0o777, 0o600)
    t.match(stdout, /signalbox agent --url mqtts:\/\/127.0.0.1:\d+ --id hubble --cert hubble\/cert.pem/)
    const subscriber = spawn('sh', ['-c', `exec ${/mosquitto_sub .*/.exec(stdout)[0]}`], { cwd })
    t.teardown(() => subscriber.kill())
    t.match(await signalbox('send', 'hubble', 'print', 'data=hi', '--complete-on', 'delivery'), {
      status: 0,
      stdout: /completed/,
    })
    let seen = ''
    for await (const chunk of subscriber.stdout) {
      seen += chunk
      if (seen.includes('"data":"hi"')) break
    }
    t.match(seen, /cmd\/neo\/hubble\/req /)
  },
)

t.test('send follows a command or a batch, and its exit status is the outcome', async (t) => {
  for (const id of ['pump', 'fan']) {
    const { token } = await server.addDevice({ id, groups: ['cellar'], name: 'a\x1b[2J\x9bb' })
    const device = await SIMULATORS.deiot({ url: `mqtt://127.0.0.1:${server.ports.mqtt}`, id, token })
    t.teardown(() => device.stop())
  }
  const [one, batch, partial, expired, list] = await Promise.all([
    json('send', 'pump', 'config', 'mode=eco', 'limits.max=5'),
    signalbox('send', '--group', 'cellar', 'config'),
    signalbox('send', 'pump,nobody', 'config'),
    signalbox('send', 'pump', 'config', '--at', '2020-01-01'),
    signalbox('device', 'list', '--group', 'cellar'),
  ])
  t.match(one, { status: 'completed', payload: { mode: 'eco', limits: { max: 5 } } })
  t.match(batch, { status: 0, stdout: 'All 2 completed', stderr: /█ 2\/2/ })
  t.match(partial, { status: 2, stdout: /nobody +not sent +There is no device/ })
  t.match(expired, { status: 3, stdout: /expired/ })
  t.match(list.stdout, /^fan +a\\u001b\[2J\\u009bb +deiot +cellar +online/m, 'control characters stay text')
})

t.test('a timed command is sent with --for, and ended early with cancel', async (t) => {
  const { token } = await server.addDevice('valve')
  const device = await SIMULATORS.deiot({ url: `mqtt://127.0.0.1:${server.ports.mqtt}`, id: 'valve', token })
  t.teardown(() => device.stop())
  const send = ['send', 'valve', 'config', 'open=true', '--then', 'open=false note="by hand"', '--for']
  const [first, wrong] = await Promise.all([json(...send, '1h 30 min'), signalbox(...send, '12 parsecs')])
  t.match(wrong, { status: 1, stderr: /such as 90s, 12m/ })
  t.equal(first.options.for, 5400)
  t.match(
    (await signalbox('running')).stdout,
    new RegExp(`\\n${first.commandId} +valve +config .*"open":false.* timed`),
  )
  t.match(await json('cancel', first.commandId), {
    status: 'completed',
    follows: first.commandId,
    payload: { open: false, note: 'by hand' },
  })
})

t.test('shadows, schedules and users are managed, also through --url and --token', async (t) => {
  const [, schedule, user] = await Promise.all([
    signalbox('shadow', 'set', 'pump', 'pins.led=true'),
    json(
      'schedule',
      'add',
      'pump',
      'config',
      '--at',
      '2027-06-05 22:00',
      '--every',
      'day',
      '--timezone',
      'Europe/Berlin',
    ),
    json('user', 'add', 'night-shift', '--role', 'operator'),
  ])
  const remote = ['--url', `127.0.0.1:${server.ports.http}/`, '--token', user.token]
  t.match(await json('shadow', 'get', 'pump', ...remote), { state: { delta: { pins: { led: true } } } })
  t.match((await signalbox('schedule', 'list')).stdout, /config to pump +daily +active +2027-06-05 20:00:00/)
  t.match(await json('schedule', 'cancel', schedule.scheduleId, ...remote), { status: 'cancelled' })
})

t.test('removing a device tells of its shadows, and how to delete them', async (t) => {
  await server.addDevice('retired')
  await server.ok('POST', '/things/retired/shadow', { state: { reported: { on: true } } })
  t.match((await signalbox('device', 'remove', 'retired')).stdout, /Kept 1 shadow.*\n.*device remove retired --shadows/)
  t.equal((await signalbox('device', 'remove', 'retired', '--shadows')).stdout, 'Removed retired and 1 shadow\n')
  t.equal((await server.request('GET', '/things/retired/shadow')).status, 404)
})

t.test('an error is one line with its cause', async (t) => {
  const cases = [
    [['send', 'nobody', 'x'], /no device "nobody"/],
    [['send', 'pump', 'x', '{"a":'], /Not valid JSON/],
    [['schedule', 'add', 'pump', 'x', '--at', 'dawn', '--at', 'dusk'], /Give it once/],
    [['shadow', 'get', 'nothing'], /No shadow exists/],
    [['device', 'list', '--data-dir', 'elsewhere'], /No server is running/],
    [['device', 'list', '--url', `https://127.0.0.1:${server.ports.https}`, '--token', 'x'], /--ca/],
  ]
  for (const [args, cause] of cases) {
    const { status, stderr } = await signalbox(...args)
    t.match({ status, stderr, lines: stderr.trim().split('\n').length }, { status: 1, stderr: cause, lines: 1 })
  }
})

t.test('a lost admin token is replaced through the data folder, and by nobody else', async (t) => {
  const other = await startTestServer(t, { settings: { adminToken: '' } })
  const { dataDir } = other.settings
  rmSync(join(dataDir, 'admin-token'))
  t.equal((await other.request('POST', '/auth/recover', { recoveryKey: 'guess' }, { token: null })).status, 401)
  const { token } = await json('admin-token', 'reset', '--data-dir', dataDir)
  t.match(await other.ok('GET', '/me', undefined, { token }), { name: 'admin' })
  t.strictSame(await json('device', 'list', '--data-dir', dataDir), [])
})

t.test('payload words keep what was typed', async (t) => {
  const file = join(cwd, 'payload.json')
  writeFileSync(file, Buffer.from('\ufeff{"from": "file"}\r\n', 'utf16le'))
  const words = ['n=5', 'on=true', 'version=1.10', 'pin=007', 'say=a=b', 'text="5"', '__proto__.x=1', `@${file}`]
  const expected =
    '{"n":5,"on":true,"version":"1.10","pin":"007","say":"a=b","text":"5","__proto__":{"x":1},"from":"file"}'
  t.equal(JSON.stringify(readFields(words)), expected)
})

t.test('send starts a rollout and tells of its abort, and batch cancels and follows one', async (t) => {
  const { id, token } = await server.addDevice({ id: 'gate-1', dialect: 'aws' })
  await server.addDevice({ id: 'gate-2', dialect: 'aws' })
  const simulator = await SIMULATORS.aws({ url: `mqtt://127.0.0.1:${server.ports.mqtt}`, id, token })
  t.teardown(() => simulator.stop())
  const aborted = await signalbox('send', 'gate-1,gate-2', 'firmware', '--max-in-flight', '1', '--abort-at', '50')
  t.match(aborted, { status: 2, stderr: /aborted: 1 of 1 failed/, stdout: /gate-2 +cancelled.*\ngate-1 +failed/ })
  const body = { deviceIds: ['gate-2'], type: 'firmware', rollout: { perMinute: 1 } }
  const { batchId } = await server.ok('POST', '/devices/batch/commands', body)
  const following = signalbox('batch', 'follow', batchId)
  t.match(await signalbox('batch', 'cancel', batchId), { status: 0, stdout: /is cancelled: 1 cancelled/ })
  t.match(await following, { status: 2, stderr: /1\/1/ })
})

t.test(
  'batches are listed and explained, and a long number, an empty group or a mistyped limit is told of',
  async (t) => {
    await server.addDevice('far')
    await server.addDevice('farther')
    const { batchId } = await json('send', 'far,gone,farther', 'flash', '--max-in-flight', '1', '--no-wait')
    t.match((await signalbox('batch', 'list')).stdout, new RegExp(`${batchId} +flash .* running`))
    t.match((await signalbox('batch', 'show', batchId)).stdout, /far is offline.*\nLeft out gone: There is no device/)
    const long = await signalbox('send', 'far', 'sim', '{"iccid": 89490200001234567891}', '--no-wait')
    t.match(long, { status: 0, stderr: '89490200001234567891 is sent rounded' })
    const scheduled = await signalbox('schedule', 'add', '--group', 'celar', 'flash', '--cron', '0 3 * * *')
    t.match(scheduled, { status: 0, stderr: 'Warning: No device is in the group "celar"' })
    const reaction = await signalbox('reaction', 'add', 'a', '--if', 'heat > 30,5', '--send', 'cool')
    t.match(reaction, { status: 1, stderr: /written like 30\.5/ })
  },
)

t.test(
  'device telemetry says where readings come from, device history lists them, and a role may see them',
  async (t) => {
    await server.addDevice('logger')
    const added = await signalbox(
      'device',
      'telemetry',
      'logger',
      '--add',
      'field/1',
      '--as',
      'bed',
      '--time-field',
      'ts',
    )
    t.match(added.stdout, /field\/1 {2}as bed\nTime +the field ts/)
    const readings = ['2027-02-27T23:30Z', '2027-02-28T10:00Z'].map((ts, soil) => ({ ts, soil }))
    await (await server.connect()).publish('field/1', readings)
    const range = ['--step', 'day', '--from', '2027-02-01', '--timezone', 'Europe/Berlin']
    t.match(
      (await signalbox('device', 'history', 'logger', ...range)).stdout,
      /\n2027-02-28 00:00 +bed.soil +0 +0.5 +1 +2\n$/,
    )
    const cleared = await json('device', 'telemetry', 'logger', '--remove', 'field/1', '--no-time-field')
    t.strictSame([cleared.telemetryTopics, cleared.timeField], [[], null])
    t.strictSame((await json('role', 'see', 'wall', '--devices', 'logger')).see, { devices: ['logger'] })
  },
)
