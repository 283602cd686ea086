// biome-ignore-all lint/suspicious/noThenProperty: the option's name
import t from 'tap'
import { Signal } from '../../../dist/common/signal.js'
import { Change } from '../../../dist/persistence/change.js'
import { FollowUpWatch } from '../../../dist/router/commands/follow-up-watch.js'
import { backUp, newPlace, restoreInto } from '../../backup/support.js'
import { eachStore, startTestServer } from '../../support/server.js'
import { answer, Bench, refusal, startBench, unread, until } from './bench.js'

const ALERTS = '$signalbox/alerts/firing'
const TIMED = { for: 720, then: { type: 'close' } }
const timed = (more) => ({ options: { ...TIMED, ...more } })
const followUpOf = ({ followUpId }) => ({ commandId: followUpId })
const typeOf = ({ topic }) => topic.split('/').at(-1)

/** The types of what has arrived since the last look. */
async function arrived(client) {
  await client.sync()
  return client.received.splice(0).map(typeOf)
}

/** Takes the next command, and reports that it was carried out. */
async function obey(client, { id }, status = 'success') {
  const message = await client.take()
  await answer(client, { deviceId: id, ...message.json }, 'response', status)
  return typeOf(message)
}

eachStore(t, 'the follow-up goes at its time, counted from the sending, also across a restart', async (t, start) => {
  const bench = new Bench(await start())
  const device = await bench.add()
  const first = await bench.send(device, 'open', timed())
  t.match(first, { status: 'queued', endsAt: null, options: { for: 720, then: { type: 'close', payload: {} } } })
  t.match(await bench.read(followUpOf(first)), { status: 'queued', follows: first.commandId, dueAt: null })
  await bench.pass(1000)
  t.equal(await obey(await bench.listen(device), device), 'open')
  t.match(await bench.read(first), { status: 'completed', endsAt: bench.timeIn(720) })

  await bench.server.restart({ downFor: 700_000 })
  const client = await bench.listen(device)
  await bench.pass(19)
  t.same(await arrived(client), [])
  await bench.pass(1)
  t.equal(await obey(client, device), 'close')
  t.match(await bench.read(followUpOf(first)), { status: 'completed', overdue: false, attempts: 1 })
})

t.test('a newer command of a key ends the older ones, which are never sent or retried', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const retried = await bench.deliver(device, client, 'on', { options: { key: 'pump', retryCount: 3 } })
  const held = await bench.send(device, 'open', {
    options: { key: 'vent', condition: { field: 'hot', operator: '==', value: true } },
  })
  const off = await bench.send(device, 'off', { options: { key: 'pump' } })
  t.match(await bench.read(retried), { status: 'cancelled', supersededBy: off.commandId })
  t.equal(await bench.statusOf(held), 'queued', 'but not those of another key')
  await bench.send(device, 'close', { options: { key: ' vent ' } })
  t.same([await obey(client, device), await obey(client, device)], ['off', 'close'])
  await client.publish(`default/devices/${device.id}/telemetry`, { hot: true })
  await bench.pass(31)
  t.same(await arrived(client), [])

  const away = await bench.add()
  const queued = [
    await bench.send(away, 'on', { options: { key: 'k' } }),
    await bench.send(away, 'off', { options: { key: 'k' } }),
  ]
  t.same(await Promise.all(queued.map((each) => bench.statusOf(each))), ['cancelled', 'queued'])
})

t.test('a command with a time of its own counts as made then', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const at = (seconds) => ({ options: { key: 'k', scheduledTime: bench.timeIn(seconds) } })
  await bench.send(device, 'off', at(120))
  await bench.send(device, 'on', at(60))
  for (const type of ['on', 'off']) {
    await bench.pass(60)
    t.equal(await obey(client, device), type)
  }
})

t.test('a command that was never sent has no follow-up, and one that was has it whatever its end', async (t) => {
  const bench = await startBench(t)
  const away = await bench.add()
  const [expiring, cancelled] = [
    await bench.send(away, 'open', timed({ expireAfter: 5 })),
    await bench.send(away, 'open', timed()),
  ]
  await bench.cancel(cancelled)
  await bench.pass(5)
  for (const first of [expiring, cancelled])
    t.match(await bench.read(followUpOf(first)), { status: 'cancelled', timeline: { 1: { note: /never sent/ } } })

  const [failing, silent] = [await bench.online(), await bench.online()]
  const firsts = [await bench.send(failing[0], 'open', timed()), await bench.deliver(...silent, 'open', timed())]
  await obey(failing[1], failing[0], 'error')
  await bench.pass(720)
  t.match(await Promise.all(firsts.map((each) => bench.read(each))), [
    { failure: { code: 'device_error' } },
    { failure: { code: 'timeout' } },
  ])
  for (const [device, client] of [failing, silent]) t.equal(await obey(client, device), 'close')
})

t.test('a retry never comes behind the follow-up', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const first = await bench.deliver(device, client, 'open', timed({ for: 40, retry: { count: 5, interval: 10 } }))
  await bench.pass(40)
  t.equal(await obey(client, device), 'close')
  await bench.pass(600)
  t.same(await arrived(client), [])
  t.match(await bench.read(first), { status: 'failed', failure: { message: /before its time was up/ } })
})

t.test('it is tried until it is confirmed, and an alert says once that it is overdue', async (t) => {
  const bench = await startBench(t)
  const watcher = await bench.server.watch(ALERTS)
  const [device, client] = await bench.online({ name: 'Bed 3' })
  const first = await bench.send(device, 'open', timed())
  await obey(client, device)
  await client.end()
  await bench.pass(720 + 29)
  t.same(await unread(watcher), [])
  await bench.pass(1)
  await bench.pass(400 * 86_400)
  const alert = {
    code: 'follow_up_overdue',
    deviceId: device.id,
    message: /^Bed 3 may still be running: its follow-up "close"/,
  }
  t.match(await unread(watcher), { length: 1, 0: alert })

  const back = await bench.listen(device)
  const nextTry = async () => {
    while (await back.sync().then(() => back.received.length === 0)) await bench.pass(30)
  }
  await obey(back, device, 'error')
  for (let tries = 0; tries < 20; tries++) {
    await nextTry()
    await back.take()
  }
  await nextTry()
  await obey(back, device)
  t.match(await bench.read(followUpOf(first)), {
    status: 'completed',
    overdue: true,
    attempts: 22,
    timeline: { length: 43 },
  })
  t.same(await unread(watcher), [])
})

t.test('what is found to be overdue at a start is told to those who were listening before', async (t) => {
  const bench = await startBench(t)
  const session = { clientId: 'pager', clean: false }
  await (await bench.server.watch([ALERTS, '$signalbox/commands/+/expired'], session)).end()
  const [device, client] = await bench.online({}, { autoAck: false })
  await bench.cancel(await bench.reaches(await bench.send(device, 'open', timed()), 'sent'))
  await bench.reaches(await bench.send(device, 'other', { options: { expireAfter: 10 } }), 'sent')
  await client.takeMany(3)
  // As a crash leaves it, with commands on their way.
  const place = await newPlace(t, 'embedded')
  const { clock } = bench.server
  await restoreInto(place, await backUp(bench.server), { clock, resume: true })
  const restarted = await startTestServer(t, { settings: place, now: clock.now() + 60_000 })
  const topics = (await (await restarted.connect(session)).takeMany(2)).map(typeOf)
  t.same(topics.sort(), ['expired', 'firing'])
})

t.test('cancelling a running command sends its follow-up now, and cancelling the follow-up ends that', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const stopped = await bench.send(device, 'open', timed())
  await obey(client, device)
  t.match(await bench.cancel(stopped), { status: 'completed', endsAt: bench.timeIn(0) })
  t.equal(await obey(client, device), 'close')
  t.match(await bench.server.request('DELETE', `/commands/${stopped.commandId}`), refusal(409))

  const unanswered = await bench.deliver(device, client, 'open', timed())
  t.equal((await bench.cancel(unanswered)).status, 'cancelled')
  t.equal(await obey(client, device), 'close')

  const watcher = await bench.server.watch(ALERTS)
  const kept = await bench.send(device, 'open', timed())
  await obey(client, device)
  await bench.cancel(followUpOf(kept))
  await bench.pass(1000)
  t.same([await arrived(client), await unread(watcher)], [[], []])
})

t.test('of two that overlap, the newer takes over once it has arrived', async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const older = await bench.send(device, 'open', timed({ key: 'k' }))
  await obey(client, device)
  await bench.pass(600)
  const newer = await bench.send(device, 'open', timed({ key: 'k' }))
  await obey(client, device)
  t.match(await bench.read(followUpOf(older)), { status: 'cancelled', supersededBy: newer.commandId })
  await bench.pass(719)
  t.same(await arrived(client), [])

  await client.end()
  const lost = await bench.send(device, 'open', { options: { key: 'k', expireAfter: 0.5 } })
  await bench.pass(1)
  t.equal(await bench.statusOf(lost), 'expired')
  t.equal(await obey(await bench.listen(device), device), 'close', 'one that was never sent replaces nothing')
})

t.test('an alert says when what has taken the place of a follow-up is not confirmed', async (t) => {
  const bench = await startBench(t)
  const watcher = await bench.server.watch(ALERTS)
  const [device, client] = await bench.online()
  await bench.send(device, 'open', timed({ key: 'k' }))
  await obey(client, device)
  const { commandId } = await bench.deliver(device, client, 'close', { options: { key: 'k' } })
  await bench.pass(30)
  t.match(await unread(watcher), [
    { code: 'follow_up_overdue', subject: commandId, message: /took the place of a follow-up/ },
  ])
})

t.test('so does one when that is cancelled unconfirmed, unless a newer one carries on for it', async (t) => {
  const bench = await startBench(t)
  const watcher = await bench.server.watch(ALERTS)
  const [device, client] = await bench.online()
  await bench.send(device, 'open', timed({ key: 'k' }))
  await obey(client, device)
  await bench.deliver(device, client, 'close', { options: { key: 'k' } })
  const heir = await bench.send(device, 'close', {
    options: { key: 'k', condition: { field: 'hot', operator: '==', value: true } },
  })
  t.same(await unread(watcher), [])
  await bench.cancel(heir)
  t.match(await unread(watcher), [{ subject: heir.commandId, message: /is not confirmed. Cancelled by admin/ }])
})

t.test('each device of a rollout has its own time, and the batch counts no follow-up', async (t) => {
  const bench = await startBench(t)
  const lines = [await bench.online(), await bench.online(), await bench.online()]
  const order = { deviceIds: lines.map(([{ id }]) => id), type: 'open', ...timed(), rollout: { maxInFlight: 1 } }
  const { batchId, results } = await bench.server.ok('POST', '/devices/batch/commands', order)
  await bench.reaches(results[0], 'delivered')
  await bench.pass(10)
  await obey(lines[0][1], lines[0][0])
  await bench.reaches(results[1], 'delivered')
  await bench.server.ok('DELETE', `/batches/${batchId}`)
  await obey(lines[1][1], lines[1][0])
  t.match(await bench.server.ok('GET', `/batches/${batchId}`), {
    total: 3,
    counts: { completed: 2, cancelled: 1 },
    done: true,
  })
  const followUps = await Promise.all(results.map((each) => bench.read(followUpOf(each))))
  t.match(followUps, [{ dueAt: bench.timeIn(710) }, { dueAt: bench.timeIn(720) }, { status: 'cancelled' }])
})

t.test("neither its sender's deletion, a full queue nor the rate limit takes it away", async (t) => {
  const bench = await startBench(t, { settings: { maxOpenCommands: 1, commandRate: 1 } })
  const [device, client] = await bench.online()
  const ann = await bench.server.addUser('ann', 'operator')
  await bench.send(device, 'open', timed(), ann)
  await obey(client, device)
  t.match(await bench.server.request('POST', `/devices/${device.id}/commands/other`, {}), refusal(429, /open commands/))
  await bench.server.ok('DELETE', '/users/ann')
  await bench.pass(720)
  t.equal(await obey(client, device), 'close')
})

t.test("a device's deletion ends it, and an alert says so", async (t) => {
  const bench = await startBench(t)
  const watcher = await bench.server.watch(ALERTS)
  const [device, client] = await bench.online()
  const first = await bench.send(device, 'open', timed())
  await obey(client, device)
  await bench.server.ok('DELETE', `/devices/${device.id}`)
  t.match((await watcher.take()).json, {
    subject: first.followUpId,
    message: /cannot be tried any more. The device was deleted/,
  })
})

t.test('a restore without --resume keeps it, and sends it for a command that may have run since', async (t) => {
  const bench = await startBench(t)
  const [[running, client], away] = [await bench.online(), await bench.add()]
  await bench.send(running, 'open', timed())
  await obey(client, running)
  await bench.send(away, 'open', timed())
  const later = await bench.send(away, 'open', timed({ scheduledTime: bench.timeIn(9000) }))
  const { clock } = bench.server
  const place = await newPlace(t, 'embedded')
  await restoreInto(place, await backUp(bench.server), { clock })

  const restored = new Bench(await startTestServer(t, { settings: place, now: clock.now() }))
  t.equal(await obey(await restored.listen(away), away), 'close')
  t.match(await restored.read(followUpOf(later)), { status: 'queued', dueAt: null })
  const back = await restored.listen(running)
  t.same(await arrived(back), [])
  await restored.pass(720)
  t.equal(await obey(back, running), 'close')
})

t.test('a clock that steps back does not make it late, nor does a start in the past', async (t) => {
  const bench = await startBench(t)
  const { clock } = bench.server
  const [device, client] = await bench.online()
  await bench.send(device, 'open', timed())
  await obey(client, device)
  await bench.pass(100)
  await clock.jump(-3_600_000)
  await bench.pass(619)
  t.same(await arrived(client), [])
  await bench.pass(1)
  t.equal(await obey(client, device), 'close')

  await bench.send(device, 'open', timed())
  await obey(client, device)
  await bench.server.stop()
  await clock.jump(-86_400_000)
  await bench.server.start()
  t.equal(await obey(await bench.listen(device), device), 'close')
})

t.test('a follow-up that one commit makes overdue and ends still raises its alert', async (t) => {
  const [saving, staged] = [new Signal(), []]
  new FollowUpWatch({
    serverAlerts: { raise: (_change, alert) => staged.push(alert), clear: () => {} },
    principals: { device: () => undefined },
    records: { saving },
  })
  const before = { commandId: 'c', deviceId: 'valve', type: 'close', payload: {}, timeline: [], follows: { dueAt: 0 } }
  const ended = { ...before, status: 'completed' }
  saving.emit(new Change(), ended, { ...before, status: 'delivered' })
  t.same(staged, [])
  saving.emit(new Change(), { ...ended, follows: { dueAt: 0, isOverdue: true } }, { ...before, status: 'delivered' })
  t.match(staged, [{ code: 'follow_up_overdue', subject: 'c', message: /valve may have run too long.*now completed/ }])
})

t.test('a role can bound the time and require it, and cannot get round that', async (t) => {
  const bench = await startBench(t)
  const { server } = bench
  const [device, client] = await bench.online()
  const commands = {
    open: { allowed: true, requireFor: true, maxValue: { for: 900 } },
    close: { allowed: true },
    ping: { allowed: true },
  }
  await server.ok('PATCH', '/workspace/roles/crew/permissions', { commands })
  const kim = await server.addUser('kim', 'crew')
  const ask = (body, type = 'open') => server.request('POST', `/devices/${device.id}/commands/${type}`, body, kim)
  t.match(await ask({}), refusal(403, /must give "for", in seconds, up to 900/))
  t.match(await ask(timed({ for: 901 })), refusal(403, /only up to 900/))
  t.match(await ask(timed({ then: { type: 'reboot' } })), refusal(403, /may not send "reboot"/))
  t.match(await ask(timed({ then: {} })), refusal(403, /ends what the command begins/))
  t.match(await ask(timed({ then: { type: 'open' } }), 'close'), refusal(403, /cannot be a follow-up/))

  const { body: first } = await ask(timed({ key: 'k' }))
  await obey(client, device)
  t.match(
    await server.request('DELETE', `/commands/${first.followUpId}`, undefined, kim),
    refusal(403, /Only an operator/),
  )
  await ask({ options: { key: 'k' } }, 'ping')
  await obey(client, device)
  await server.ok('DELETE', `/commands/${first.commandId}`, undefined, kim)
  t.equal(await obey(client, device), 'close')
})

t.test('a schedule or reaction whose time could never work is refused when it is saved', async (t) => {
  const { server } = await startBench(t)
  const commands = { open: { allowed: true, requireFor: true, maxValue: { for: 900 } }, close: { allowed: true } }
  await server.ok('PATCH', '/workspace/roles/crew/permissions', { commands })
  const kim = await server.addUser('kim', 'crew')
  await server.addDevice({ id: 'valve', groups: ['beds'] })
  for (const target of [{}, { group: 'beds' }, { deviceId: 'valve', template: true }]) {
    const add = (options) =>
      server.request(
        'POST',
        '/reactions',
        {
          name: 'x',
          when: { topic: '$signalbox/commands/valve/failed' },
          command: { ...target, type: 'open', options },
        },
        kim,
      )
    t.match(await add({}), refusal(403, /must give "for"/))
    t.match(await add({ ...TIMED, for: 901 }), refusal(403, /only up to 900/))
    t.match(await add({ for: 60 }), refusal(400, /"for" needs "then"/))
    t.match(await add({ for: 60, then: { type: 'drain' } }), refusal(403, /may not send "drain"/))
    t.equal((await add(TIMED)).status, 201)
  }
})

t.test("a follow-up's templates are filled in with the first one's", async (t) => {
  const bench = await startBench(t)
  const [device, client] = await bench.online()
  const add = (level) =>
    bench.server.request('POST', '/schedules', {
      schedule: { cron: '@yearly' },
      command: { deviceId: device.id, type: 'dim', template: true, options: { for: 5, then: { payload: { level } } } },
    })
  t.match(await add('{{ state.level'), refusal(400, /then.payload.level" cannot be read/))
  const { scheduleId } = (await add('{{ state.level }}')).body
  for (const level of [3, 4]) {
    await client.publish(`default/devices/${device.id}/telemetry`, { level })
    const first = await bench.read(await bench.server.ok('POST', `/schedules/${scheduleId}/run`))
    t.strictSame((await bench.read(followUpOf(first))).payload, { level })
  }
})

t.test('one approval covers both, and until then the command supersedes nothing', async (t) => {
  const bench = await startBench(t)
  const { server } = bench
  const device = await bench.add()
  const commands = { open: { allowed: true }, close: { allowed: true, requireApproval: true } }
  await server.ok('PATCH', '/workspace/roles/crew/permissions', { commands })
  const kim = await server.addUser('kim', 'crew')
  const older = await bench.send(device, 'close', { options: { key: 'k' } })
  const [first, denied] = [
    await bench.send(device, 'open', timed({ key: 'k' }), kim),
    await bench.send(device, 'open', timed(), kim),
  ]
  t.same([first.status, await bench.statusOf(older)], ['awaiting_approval', 'queued'])
  await server.ok('POST', `/commands/${denied.commandId}/deny`)
  await server.ok('POST', `/commands/${first.commandId}/approve`)
  t.same([await bench.statusOf(older), await bench.statusOf(followUpOf(denied))], ['cancelled', 'cancelled'])
  const client = await bench.listen(device)
  await obey(client, device)
  await bench.pass(720)
  t.equal(await obey(client, device), 'close')
})

t.test('what cannot work is refused with the cause', async (t) => {
  const bench = await startBench(t)
  const device = await bench.add()
  await bench.server.ok('POST', '/workspace/config/command-schemas', {
    schemas: [{ type: 'close', required: ['speed'] }],
  })
  for (const [options, cause] of [
    [{ for: 60 }, /"for" needs "then"/],
    [{ then: { type: 'stop' } }, /"then" needs "for"/],
    [{ for: 0, then: {} }, /for/],
    [{ for: 60, then: { type: 'a b' } }, /options.then.type/],
    [{ for: 60, then: { payload: { commandId: 1 } } }, /may not have "commandId"/],
    [TIMED, /speed/],
    [{ key: ' ' }, /"key" is empty/],
  ])
    t.match(await bench.server.request('POST', `/devices/${device.id}/commands/open`, { options }), refusal(400, cause))
  t.same(await bench.server.ok('GET', '/commands'), [])
})

for (const [dialect, type] of Object.entries({
  deiot: 'config',
  cococo: 'config',
  biot: 'valve',
  neo: 'config',
  aws: 'config',
})) {
  t.test(`it works for ${dialect}`, async (t) => {
    const bench = await startBench(t)
    const device = await bench.add({ dialect })
    await bench.simulate(t, device)
    const first = await bench.run(device, type, {
      data: 'on',
      options: { for: 60, then: { payload: { data: 'off' } } },
    })
    t.match(first, { status: 'completed', endsAt: bench.timeIn(60) })
    await bench.pass(60)
    t.match(await bench.reaches(followUpOf(first), 'completed'), { type, payload: { data: 'off' }, attempts: 1 })
  })
}

t.test(
  'a job that was on offer may have been read, and a follow-up that its device fails is offered again',
  async (t) => {
    const bench = await startBench(t)
    const device = await bench.add({ dialect: 'aws' })
    const first = await bench.send(device, 'open', timed())
    await bench.cancel(first)
    const jobs = `$aws/things/${device.id}/jobs`
    const client = await bench.listen(device, { filter: `${jobs}/start-next/accepted` })
    const next = () =>
      client
        .publish(`${jobs}/start-next`, {})
        .then(async () => (await client.take(`${jobs}/start-next/+`)).json.execution?.jobId)
    t.equal(await until(next, Boolean), first.followUpId)
    await client.publish(`${jobs}/${first.followUpId}/update`, { status: 'FAILED' })
    t.equal(await next(), undefined)
    await bench.pass(2)
    t.equal(await next(), first.followUpId)
    await client.publish(`${jobs}/${first.followUpId}/update`, { status: 'SUCCEEDED' })
    t.equal(await bench.statusOf(followUpOf(first)), 'completed')
  },
)
