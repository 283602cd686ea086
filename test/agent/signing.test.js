import { generateKeyPairSync } from 'node:crypto'
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { Commands } from '../../dist/agent/commands/commands.js'
import { Journal } from '../../dist/agent/commands/journal.js'
import { StateFolder } from '../../dist/agent/state-folder.js'
import { withSignature } from '../../dist/common/signatures.js'
import { scratchFolder } from '../support/folders.js'
import { fileWith, REQUESTS, SHADOW, startBench } from './support.js'

const { privateKey, publicKey } = generateKeyPairSync('ed25519')

function signed(nonce, seconds, more) {
  const issuedAt = new Date(seconds * 1000).toISOString()
  return withSignature(REQUESTS, { module: 'count', nonce, issuedAt, deviceId: 'hubble', ...more }, privateKey)
}

/** Commands that remember only three, and count their runs. */
function counter() {
  const folder = new StateFolder(scratchFolder(), 'hubble')
  const bench = { runs: 0, file: folder.pathOf('commands.jsonl') }
  const operations = [{ module: 'count', run: () => ({ commandResponse: `run ${++bench.runs}` }) }]
  bench.restart = () => {
    const journal = new Journal(folder, 3)
    journal.open()
    const commands = new Commands({ deviceId: 'hubble', signingKey: publicKey, journal, operations, log() {} })
    bench.take = (request) => commands.take(REQUESTS, request)
  }
  bench.restart()
  return bench
}

t.test("with the server's key it obeys the server, and no unsigned, altered or replayed command", async (t) => {
  const { server, start, send, ask, user } = await startBench(t, { signCommands: true })
  const signingKey = fileWith(await server.ok('GET', '/signing-key.pem'), 'signing-key.pem')
  await server.ok('POST', SHADOW, { state: { desired: { pins: { led: true } } } })
  const watcher = await server.watch(REQUESTS)
  const first = await start({ signingKey })
  t.equal((await send('gpio.toggle', { pin: 'led' })).response.value, true, 'the desired state was ignored')
  const captured = (await watcher.take()).json
  await first.stop()

  const second = await start({ signingKey })
  await server.ok('POST', SHADOW, { state: { desired: { pins: { led: true } } } })
  await user.publish(REQUESTS, captured)
  const { responseTopic, signature, ...bare } = captured
  t.match((await ask({ ...bare, commandId: 'new' })).error, /no signature/)
  t.match((await ask({ ...bare, commandId: 'new', signature })).error, /altered/)
  t.same([second.said(/^Did not run/), second.said(/^led is/)], [1, 0])

  const operation = { module: 'gpio', subCommand: 'toggle', options: { pin: 'led' } }
  await user.publish('cmd/neo/schedule/req', { publishTopic: REQUESTS, executeAt: '2027-03-01T12:00:05Z', operation })
  await server.clock.advance(6000)
  t.equal((await user.take('cmd/neo/hubble/res')).json.value, true, 'a scheduled operation runs')
})

t.test('a retry and a scheduled operation that is sent again get the earlier answer', async (t) => {
  const { take } = counter()
  const requests = [
    signed('a', 1, { commandId: 'c' }),
    signed('s', 2),
    signed('b', 3, { commandId: 'c' }),
    signed('s', 4),
  ]
  t.same(
    requests.map((request) => take(request).commandResponse),
    ['run 1', 'run 2', 'run 1', 'run 2'],
  )
  t.equal(take({ ...requests[0], options: {} }), undefined, 'a forged copy cannot fail the real command')
  t.match(take(signed('o', 5, { deviceId: 'other' })).error, /another device/)
  t.equal(take({ module: 'count', commandId: 'd' }).commandResponse, null)
  t.equal(take(signed('n', 6, { commandId: 'd' })).commandResponse, 'run 3', 'nor use up its id')
})

t.test('no command or retry runs again once it is forgotten, before or after a restart', async (t) => {
  const bench = counter()
  const sent = []
  for (let index = 1; index <= 20; index++) {
    const commandId = `c${index}`
    sent.push(
      signed(`first${index}`, index * 10, { commandId }),
      signed(`retry${index}`, index * 10 + 5, { commandId }),
    )
    for (const request of sent) bench.take(request)
    if (index % 7 === 0) bench.restart()
  }
  t.equal(bench.runs, 20)
  t.match(bench.take(sent[1]).error, /may be a replay/)
  t.ok(readFileSync(bench.file, 'utf8').split('\n').length < 12, 'the file stays small')
})

t.test("one command dated far ahead by the server's clock does not bar later ones", async (t) => {
  const bench = counter()
  for (const seconds of [4e9, 1, 2, 3, 4, 5, 6, 4e9]) bench.take(signed(`n${seconds}`, seconds))
  t.equal(bench.runs, 7)
})

t.test('a power loss during a command does not run it again, and damage is never passed over', async (t) => {
  const bench = counter()
  appendFileSync(bench.file, '{"id":"a","issuedAt":1000}\n{"id":"a","issu')
  bench.restart()
  t.match(bench.take(signed('a', 1)).error, /stopped while it ran/)
  t.equal(bench.runs, 0)
  writeFileSync(bench.file, 'garbage\n')
  t.throws(bench.restart, /is damaged/)
})
