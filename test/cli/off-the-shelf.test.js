import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { Garden } from '../router/described/support.js'
import { scratchFolder } from '../support/folders.js'
import { MAIN } from '../support/server-process.js'

const cwd = scratchFolder()
const garden = await Garden.start(t, { settings: { dataDir: join(cwd, 'data') } })
const { dialects } = (await garden.server.ok('GET', '/me')).server

function signalbox(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...args], { cwd, env: { TZ: 'UTC' } }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    )
  })
}

t.test('set names, sends and confirms the controls of a device that was described by hand', async (t) => {
  const controls = {
    'flow.max': { type: 'number', commandTopic: 'tap/flow/set', stateTopic: 'tap/flow', max: 9 },
    flush: { type: 'button', commandTopic: 'tap/flush/set' },
  }
  writeFileSync(join(cwd, 'tap.json'), JSON.stringify({ controls }))
  t.match(await signalbox('device', 'add', 'tap', '--dialect', 'custom', '--describe', '@tap.json'), {
    status: 0,
    stdout: /keeps the login/,
  })
  const tap = await garden.client(['tap/+/set'])
  tap.on('publish', ({ topic, text }) => tap.fire(topic.replace('/set', ''), text))
  const [set, press, tooMuch, noValue] = await Promise.all(
    [['flow.max=2.50'], ['flush'], ['flow.max=10'], ['flow.max']].map((words) => signalbox('set', 'tap', ...words)),
  )
  t.match(set, { status: 0, stdout: /completed\nConfirmed by the device's report\n$/ })
  t.match(press, { status: 0, stdout: /Sent, but not confirmed\n$/ })
  for (const refused of [tooMuch, noValue]) t.match(refused, { status: 1, stderr: /takes a number up to 9/ })
  t.match((await signalbox('set', 'tap')).stdout, /flow.max +2.5 +a number up to 9\nflush +never reported/)
})

t.test(
  'discover lists what has announced itself, and adopts it',
  { skip: !dialects.includes('homeassistant') },
  async (t) => {
    const client = await garden.client()
    const dev = { ids: 'a1', name: 'Shed\x1b[2J' }
    await client.publish('homeassistant/switch/shed/lamp/config', { cmd_t: 'shed/lamp', dev })
    await client.publish('homeassistant/climate/shed/heat/config', { dev })
    const { stdout } = await signalbox('discover')
    t.match(
      stdout,
      /homeassistant:a1 +Shed\\u001b\[2J +- +lamp +-\n\nNot understood:\n.*heat: .*"climate".*discover --adopt\n$/s,
    )
    t.match(await signalbox('discover', '--adopt', '--group', 'yard'), { status: 0, stdout: /Adopted 1/ })
    t.match(await garden.server.ok('GET', '/devices?group=yard'), [{ id: 'shed-2j' }])
  },
)
