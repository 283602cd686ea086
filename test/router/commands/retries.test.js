import t from 'tap'
import { answer, refusal, startBench, unread, unreadIds } from './bench.js'

const POLICIES = '/workspace/config/command-retry'

const bench = await startBench(t)
const { server } = bench

/** Checks that an unanswered command is sent again after its timeout and each pause, not sooner, and then fails. */
async function expectRetries(t, type, options, pauses) {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, type, { options: { timeout: 10, ...options } })
  for (const pause of pauses) {
    await bench.pass(10)
    await bench.pass(pause - 1)
    t.strictSame(await unread(client), [], `nothing before ${pause} s`)
    await bench.pass(1)
    t.strictSame((await client.take()).json, command.message.json)
    await bench.reaches(command, 'delivered')
  }
  await bench.pass(10)
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'timeout' }, attempts: pauses.length + 1 })
}

t.test('without a policy a command is sent once', (t) => expectRetries(t, 'config', {}, []))

t.test('a retry sends the same message after the interval, as often as its count', (t) =>
  expectRetries(t, 'config', { retry: { count: 2, interval: 5 } }, [5, 5]),
)

t.test('retryCount alone is enough', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { retryCount: 1 } })
  await bench.pass(30)
  await bench.pass(60)
  t.equal((await client.take()).json.commandId, command.commandId)
  await answer(client, command, 'response', 'success')
  t.match(await bench.read(command), { status: 'completed', attempts: 2 })
})

t.test('what the device has acknowledged is never sent again, not even after a reconnect', async (t) => {
  const [device, client] = await bench.online({}, { autoAck: false })
  const options = { timeout: 10, completeWithin: 100, retry: { count: 3, interval: 1 } }
  const command = await bench.send(device, 'config', { options })
  await client.take()
  await answer(client, command, 'ack', 'received')
  await client.drop()
  const back = await bench.listen(device)
  for (const seconds of [10, 1, 89, 1, 60]) await bench.pass(seconds)
  t.strictSame(await unread(back), [])
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'no_result' }, attempts: 1 })
})

t.test('an answer that comes between the timeout and the retry calls the retry off', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { retry: { count: 1, interval: 20 } } })
  await bench.pass(30)
  await answer(client, command, 'ack', 'received')
  await bench.pass(20)
  t.strictSame(await unread(client), [])
  t.match(await bench.read(command), { status: 'acknowledged', attempts: 1 })
})

t.test('an error from the device is not retried', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { retry: { count: 1, interval: 1 } } })
  await answer(client, command, 'response', 'error')
  await bench.pass(30)
  await bench.pass(30)
  t.strictSame(await unread(client), [])
  t.match(await bench.read(command), { status: 'failed', failure: { code: 'device_error' }, attempts: 1 })
})

t.test('a retry waits for a device that has gone offline', async (t) => {
  const [device, client] = await bench.online()
  const command = await bench.deliver(device, client, 'config', { options: { retry: { count: 1, interval: 5 } } })
  await client.drop()
  await bench.shows(device, ({ online }) => !online)
  await bench.pass(30)
  await bench.pass(300)
  const back = await bench.listen(device)
  await bench.reaches(command, 'delivered')
  t.strictSame(await unreadIds(back), [command.commandId])
})

t.test("the workspace's policies", async (t) => {
  const config = { type: 'config', maxRetries: 3, retryInterval: 4, exponentialBackoff: true }
  const update = { type: 'update', maxRetries: 5, retryInterval: 300 }
  const defaultPolicy = { maxRetries: 2, retryInterval: 7 }
  await server.ok('PATCH', POLICIES, { policies: [{ ...config, maxRetries: 1 }, update], defaultPolicy })
  await server.ok('PATCH', POLICIES, { policies: [config] })

  t.test('are merged by type, and kept across a restart', async (t) => {
    await server.restart()
    const read = await server.ok('GET', POLICIES)
    read.policies.sort((a, b) => a.type.localeCompare(b.type))
    t.hasStrict(read, { policies: [config, update], defaultPolicy })
    t.equal(read.policies.length, 2)
  })
  t.test('double the pause with exponentialBackoff', (t) => expectRetries(t, 'config', {}, [4, 8, 16]))
  t.test('cover other types by default', (t) => expectRetries(t, 'reboot', {}, [7, 7]))
  t.test("give way to a command's own count", (t) => expectRetries(t, 'config', { retryCount: 0 }, []))
  t.test('lend their interval to a bare retryCount', (t) => expectRetries(t, 'update', { retryCount: 1 }, [300]))
  t.test('can be removed', async (t) => {
    await server.ok('DELETE', `${POLICIES}/update`)
    t.strictSame(await server.ok('PATCH', POLICIES, { defaultPolicy: null }), {
      policies: [config],
      defaultPolicy: null,
    })
  })
  t.test('are checked, and changed only by an admin', async (t) => {
    const patch = (body, options) => server.request('PATCH', POLICIES, body, options)
    t.match(await patch({ policies: [{ ...config, maxRetries: -1 }] }), refusal(400, /maxRetries/))
    t.match(await patch({ policy: [] }), refusal(400, /policy/))
    t.match(await patch({ defaultPolicy }, await server.addUser('otto', 'operator')), refusal(403))
  })
})
