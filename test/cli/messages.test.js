import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const cwd = scratchFolder()
const server = await startTestServer(t, { settings: { dataDir: join(cwd, 'data') } })

function signalbox(...args) {
  let child
  const ended = new Promise((resolve) => {
    child = execFile(process.execPath, [MAIN, ...args], { cwd, env: { TZ: 'UTC' } }, (error, stdout, stderr) =>
      resolve({ status: error?.code ?? 0, stdout, stderr }),
    )
  })
  return Object.assign(ended, { child })
}

const json = async (...args) => JSON.parse((await signalbox(...args, '--json')).stdout)

t.test('pub sends text, fields and files, and says when it is refused', async (t) => {
  const watcher = await server.watch('out')
  writeFileSync(join(cwd, 'saved.json'), '\ufeff{"a": 1}', 'utf16le')
  const cases = [
    [['-5'], '-5'],
    [['-5', 'degrees'], '-5 degrees'],
    [['a=1', 'b.c=on'], '{"a":1,"b":{"c":"on"}}'],
    [['@saved.json'], '{"a": 1}'],
  ]
  for (const [words, text] of cases) {
    t.hasStrict(await json('pub', 'out', ...words), { topic: 'out', bytes: text.length })
    t.equal((await watcher.take()).text, text)
  }
  t.match(await signalbox('pub', '$SYS/x', '1'), { status: 1, stderr: /admin may not publish to "\$SYS\/x"/ })
  await watcher.end()
})

t.test('sub prints each message harmlessly, and client lists it and ends it', async (t) => {
  const device = await server.connect({ clientId: 'odd\u202eid' })
  await device.publish('in/kept', 'red\x1b[31m\nline', { retain: true })
  const { stdout } = await signalbox('sub', 'in/#', '--count', '1')
  t.match(stdout, /^[\d-]+ [\d:]+ {2}in\/kept {2}\(retained\) {2}red\\u001b\[31m\\u000aline\n$/)

  const listening = signalbox('sub', 'in/#', '--json', '--no-retained')
  t.teardown(() => listening.child.kill())
  await once(listening.child.stderr, 'data')
  await device.publish('in/raw', Buffer.from([255]))
  const table = (await signalbox('client', 'list', '--connected')).stdout
  t.match(table, /odd\\u202eid +admin +connected .* mqtt +0 +0/)
  await signalbox('client', 'disconnect', /(signalbox-cli-\w+) .* ws +1/.exec(table)[1])
  const ended = await listening
  t.match(ended, { status: 1, stderr: /An admin has closed this client/ })
  t.hasStrict(JSON.parse(ended.stdout.split('\n')[0]), { topic: 'in/raw', payload: '/w==', encoding: 'base64' })

  await server.tryConnect({ username: 'admin', password: 'wrong' })
  t.match((await signalbox('client', 'refused')).stdout, /as admin from 127.0.0.1.*\n +Cause: Wrong token.*\n +Fix:/)
})

t.test('reaction add reads a condition and an action, and refuses flags that it would ignore', async (t) => {
  await server.addDevice('fan')
  const made = await json(
    'reaction',
    'add',
    'room/+',
    '--if',
    'air.temp>=30',
    '--send',
    'spin',
    'speed=2',
    '--to',
    'fan',
  )
  t.hasStrict(made, {
    when: { topic: 'room/+', condition: { field: 'air.temp', operator: '>=', value: 30 } },
    command: { deviceId: 'fan', type: 'spin', payload: { speed: 2 } },
  })
  await signalbox('reaction', 'pause', made.reactionId)
  t.match((await signalbox('reaction', 'list')).stdout, /room\/\+ if air.temp >= 30 +spin to fan +paused +0/)
  const stray = await signalbox('reaction', 'add', 'a', '--publish', 'b', 'ON', '--to', 'fan')
  t.match(stray, { status: 1, stderr: /--to goes with --send/ })
})
