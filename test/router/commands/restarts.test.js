import t from 'tap'
import { eachStore } from '../../support/server.js'
import { startServerProcess } from '../../support/server-process.js'
import { answer, Bench, startBench, unread, unreadIds } from './bench.js'

t.jobs = 3

eachStore(
  t,
  'a SIGKILL loses no command and no deadline, whichever step it had reached',
  async (t, start) => {
    const bench = new Bench(await start())
    const offline = await bench.add()
    const [slow, slowClient] = await bench.online({}, { autoAck: false, clientId: 'slow', clean: false })
    const [device, client] = await bench.online()
    const [mute, muteClient] = await bench.online()
    const key = { headers: { 'idempotency-key': 'once' } }

    const queued = await bench.send(offline, 'config', {}, key)
    const cancelled = await bench.cancel(await bench.send(offline, 'config'))
    const sent = await bench.send(slow, 'config')
    await slowClient.take()
    const steps = {
      delivered: [],
      acknowledged: ['ack', 'received'],
      executing: ['ack', 'in_progress'],
      completed: ['response', 'success'],
    }
    const reached = {}
    for (const [status, reply] of Object.entries(steps)) {
      reached[status] = await bench.deliver(device, client, 'config', { options: { timeout: 600 } })
      if (reply.length > 0) await answer(client, reached[status], ...reply)
    }
    const stalled = await bench.deliver(mute, muteClient, 'config', { options: { completeWithin: 2 } })
    await answer(muteClient, stalled, 'ack', 'received')
    const unanswered = await bench.deliver(mute, muteClient, 'config', { options: { timeout: 2 } })
    const expiring = await bench.send(offline, 'config', { options: { expireAfter: 2 } })

    await bench.server.crashAndRestart()

    for (const [status, command] of Object.entries({ queued, cancelled, ...reached })) {
      t.equal(await bench.statusOf(command), status)
    }
    t.equal((await bench.send(offline, 'config', {}, key)).commandId, queued.commandId, 'its key is remembered')
    t.equal((await bench.reaches(stalled, 'failed')).failure.code, 'no_result')
    t.equal((await bench.reaches(unanswered, 'failed')).failure.code, 'timeout')
    await bench.reaches(expiring, 'expired')

    const awake = await bench.listen(offline)
    await bench.reaches(queued, 'delivered')
    t.strictSame(await unreadIds(awake), [queued.commandId])
    const slowAgain = await bench.listen(slow, { clientId: 'slow', clean: false })
    await bench.reaches(sent, 'delivered')
    t.strictSame(await unreadIds(slowAgain), [sent.commandId], 'what was only sent goes again, with its id')
    const back = await bench.listen(device)
    for (const command of Object.values(reached)) {
      await answer(back, command, 'response', 'success')
      t.equal(await bench.statusOf(command), 'completed')
    }
    t.strictSame(await unread(back), [], 'what was delivered does not')
  },
  startServerProcess,
)

t.test('after a restart, queued commands keep their order, times, conditions and retries', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  await bench.deliver(device, client, 'config', { name: 'retry', options: { retry: { count: 1, interval: 170 } } })
  await client.end()
  await bench.shows(device, ({ online }) => !online)
  await bench.pass(30)
  const waiting = {
    low: { priority: 'low' },
    first: {},
    second: {},
    overdue: { scheduledTime: bench.timeIn(50), priority: 'high' },
    later: { scheduledTime: bench.timeIn(300) },
    expired: { expireAfter: 60 },
    charged: { condition: { field: 'battery', operator: '>=', value: 50 } },
  }
  for (const [name, options] of Object.entries(waiting)) await bench.send(device, 'config', { name, options })

  await bench.server.restart({ downFor: 100_000 })

  const back = await bench.listen(device)
  const next = async (count) => (await back.takeMany(count)).map(({ json }) => json.name)
  t.strictSame(await next(4), ['overdue', 'first', 'second', 'low'])
  await bench.pass(69)
  t.strictSame(await unread(back), [])
  await bench.pass(1)
  t.strictSame(await next(1), ['retry'])
  await back.publish(`default/devices/${device.id}/telemetry`, { battery: 50 })
  t.strictSame(await next(1), ['charged'])
  await bench.pass(130)
  t.strictSame(await next(1), ['later'])
})
