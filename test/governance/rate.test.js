import t from 'tap'
import { refused, startGoverned, unreadIds } from './support.js'

const bench = await startGoverned(t, { settings: { commandRate: 2, maxOpenCommands: 6 } })
const { server } = bench

t.test('all kinds of request share one rate for each user, and get 429 past it', async (t) => {
  const [device, user, other] = [await bench.add(), await bench.user('operator'), await bench.user('operator')]
  const socket = await bench.socket(t, user)
  const command = { deviceId: device.id, type: 'a' }
  const { scheduleId } = await bench.schedule(user, { command }, 1e6)
  const single = (as) => as.request('POST', `/devices/${device.id}/commands/a`)
  const batch = () => user.request('POST', '/devices/batch/commands', { deviceIds: [device.id], type: 'a' })
  t.strictSame([(await single(user)).status, (await batch()).status], [202, 202])
  for (const reply of [await single(user), await batch(), await user.request('POST', `/schedules/${scheduleId}/run`)])
    t.match(reply, { ...refused(429, 'rate_limited'), headers: { 'retry-after': '1' } })
  const error = { code: 'rate_limited', message: 'SIGNALBOX_COMMAND_RATE', details: { retryAfterSeconds: 1 } }
  t.match(await socket.emitWithAck('command', command), { error })
  t.equal((await user.ok('GET', '/commands')).length, 2, 'nothing more was stored, and reading goes on')
  t.equal((await bench.audit({ actor: user.name, outcome: 'refused' })).length, 4)
  t.equal((await single(other)).status, 202)
  await bench.pass(60)
  const statuses = [await single(user), await single(user), await single(user)].map(({ status }) => status)
  t.strictSame(statuses, [202, 202, 429], "waiting saves up one second's worth")
})

const AUTOMATIC = {
  async schedules(user, command) {
    for (let i = 0; i < 6; i++) await bench.schedule(user, { command })
    await bench.pass(5)
  },
  async reactions(user, command) {
    await user.ok('POST', '/reactions', { name: 'r', when: { topic: user.name }, command })
    const trigger = await server.connect()
    for (let i = 0; i < 6; i++) await trigger.publish(user.name, {})
  },
}

for (const [kind, makeSix] of Object.entries(AUTOMATIC)) {
  t.test(`the commands of ${kind} past the rate are delayed, and none is lost`, async (t) => {
    const [[device, client], user] = [await bench.online(), await bench.user('operator')]
    await makeSix(user, { deviceId: device.id, type: 'a' })
    const arrivals = [await unreadIds(client)]
    t.equal((await user.request('POST', `/devices/${(await bench.add()).id}/commands/a`)).status, 202)
    for (let i = 0; i < 2; i++) {
      await bench.pass(1)
      arrivals.push(await unreadIds(client))
    }
    const ids = (await bench.history(device)).map(({ commandId }) => commandId).reverse()
    t.strictSame(arrivals, [ids.slice(0, 2), ids.slice(2, 4), ids.slice(4, 6)])
    t.equal(ids.length, 6)
  })
}

t.test("a reaction that keeps failing does not delay its creator's schedules", async (t) => {
  const [[device, client], user] = [await bench.online(), await bench.user('operator')]
  await bench.schedule(user, { command: { deviceId: device.id, type: 'a' } })
  const reaction = { name: 'r', when: { topic: 'noise' }, command: { type: 'a' } }
  const { reactionId } = await user.ok('POST', '/reactions', reaction)
  const trigger = await server.connect()
  await Promise.all(Array.from({ length: 30 }, () => trigger.publish('noise', {})))
  t.match(await server.ok('GET', `/reactions/${reactionId}`), { lastFailure: { code: 'unknown_device' } })
  await bench.pass(5)
  t.equal((await unreadIds(client)).length, 1)
})

t.test('a rate of 0 is no limit', async (t) => {
  await server.restart({ settings: { commandRate: 0 } })
  const device = await bench.add()
  const replies = Array.from({ length: 6 }, () => server.request('POST', `/devices/${device.id}/commands/a`))
  t.strictSame(new Set((await Promise.all(replies)).map(({ status }) => status)), new Set([202]))
})
