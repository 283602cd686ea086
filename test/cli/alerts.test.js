import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { startService } from '../router/alerts/services.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const cwd = scratchFolder()
const server = await startTestServer(t, { settings: { dataDir: join(cwd, 'data') }, now: Date.now() })

function signalbox(words, ...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...words.split(' '), ...args], { cwd, env: { TZ: 'UTC' } }, (error, out, err) =>
      resolve(out + err + (error ? `exit ${error.code}` : '')),
    )
  })
}

t.test('a channel, a rule and its alert', async (t) => {
  const { channel, refusals } = await startService(t, 'telegram')
  writeFileSync(join(cwd, 'token'), `\ufeff${channel.token}\r\n`)
  t.match(
    await signalbox(`channel add family telegram ${channel.url} --token-file token --chat-id -100123 --default`),
    'Added family',
  )
  t.match(await signalbox('channel test family'), /^Sent. The answer was 200/)
  refusals.push({ status: 401, body: 'Unauthorized\x1b[2J' })
  t.equal(await signalbox('channel test family'), 'Not sent. The service answered 401: Unauthorized\\u001b[2J\nexit 1')
  await signalbox('channel change family --no-default')
  t.match(await signalbox('channel list'), /family +telegram +http:\/\/127.0.0.1:\d+ +no +no/)

  const store = await server.connect({ as: await server.addDevice('store') })
  await store.publish('default/devices/store/telemetry/all', { temperature: 7 })
  const rule = [
    'Too warm',
    '--device',
    'store',
    '--if',
    'temperature > 6',
    '--clear-if',
    'temperature<5',
    '--repeat',
    '30m',
  ]
  t.match(
    await signalbox('alert add', ...rule, '--dry-run'),
    /would have fired once in the last 7 days\n.*Nobody is told/s,
  )
  t.match(
    await signalbox('alert add', ...rule, '--channel', 'family'),
    /: store, temperature > 6, until temperature < 5, again each 1800 s\n$/,
  )
  const listed = await signalbox('alert list')
  t.match(listed, /firing .* Too warm\n {2}store: temperature is 7, above 6 since/)
  t.match(await signalbox('alert ack', /alr_\w+/.exec(listed)[0]), /Status +acknowledged/)
  t.match(await signalbox('alert silence store --for 2h'), /^Silenced store until/)
  t.match(await signalbox('alert add Quiet --silent battery --for 1h'), 'every device, no battery for 3600 s')
})
