import { once } from 'node:events'
import { request } from 'node:http'
import t from 'tap'
import { FORBIDDEN, only, refused, startGoverned, unread } from './support.js'

const bench = await startGoverned(t)
const { server } = bench

const LOSSES = {
  'whose role is narrowed': ({ role }) => bench.setRole(role, { '*': null }, { publish: false, subscribe: false }),
  'who gets another role': async ({ name }) =>
    server.ok('PATCH', `/users/${name}`, { role: (await bench.setRole('nothing', {})).name }),
  'who is deleted, and followed by a namesake': async ({ name, role }) => {
    await server.ok('DELETE', `/users/${name}`)
    await server.addUser(name, role)
  },
}

for (const [who, lose] of Object.entries(LOSSES)) {
  t.test(`nothing more is sent for a user ${who}`, async (t) => {
    const [device, client] = await bench.online()
    const topic = `default/devices/${device.id}/commands/raw`
    const user = await bench.userWith(only(device), { publish: [topic], subscribe: ['news'] })
    const command = { deviceId: device.id, type: 'a' }
    const send = (options) => user.ok('POST', `/devices/${device.id}/commands/a`, { options })
    const retried = await send({ timeout: 5, retryCount: 1 })
    await client.take()
    await bench.reaches(retried, 'delivered')
    const later = await send({ scheduledTime: bench.timeIn(5) })
    const schedules = [
      await bench.schedule(user, { command }),
      await bench.schedule(user, { publish: { topic, payload: {} } }),
    ]
    await user.ok('POST', '/reactions', { name: 'r', when: { topic: 'news' }, command })
    const [socket, mqtt] = [await bench.socket(t, user), await server.watch('news', { as: user })]
    const closed = Promise.all([once(socket, 'disconnect'), mqtt.closed])

    await lose(user)
    await (await server.connect()).publish('news', {})
    if (who.includes('deleted')) {
      await closed
      t.equal((await user.request('GET', '/devices')).status, 401)
    } else {
      t.match(await socket.emitWithAck('command', command), FORBIDDEN.body)
      await mqtt.publish(topic, {})
      t.strictSame(await unread(mqtt), [])
    }
    await bench.pass(5)
    t.strictSame([await bench.statusOf(later), await bench.statusOf(retried)], ['cancelled', 'cancelled'])
    for (const schedule of schedules) {
      t.match(await bench.lastRun(schedule), { outcome: 'failed', failure: { code: 'forbidden' } })
      t.match(await server.request('POST', `/schedules/${schedule.scheduleId}/run`), FORBIDDEN)
    }
    t.strictSame(await unread(client), [])
  })
}

t.test('a waiting command is cancelled by a loss of its own right, and by no other change', async (t) => {
  const [stays, leaves] = [await bench.add({ groups: ['g'] }), await bench.add({ groups: ['g'] })]
  const rule = { allowed: true, deviceGroups: ['g'] }
  const user = await bench.userWith({ a: rule, b: rule })
  const send = ({ id }, type) => user.ok('POST', `/devices/${id}/commands/${type}`)
  const [kept, guarded, moved] = [await send(stays, 'a'), await send(stays, 'b'), await send(leaves, 'a')]
  await server.ok('PATCH', `/devices/${leaves.id}`, { groups: [] })
  await bench.setRole(user.role, { b: { ...rule, requireApproval: true } })
  await server.ok('POST', `/users/${user.name}/token`)
  t.match((await bench.reaches(moved, 'cancelled')).timeline.at(-1).note, 'may not send')
  t.match((await bench.reaches(guarded, 'cancelled')).timeline.at(-1).note, 'needs approval')
  t.equal(await bench.statusOf(kept), 'queued')
})

t.test('nobody raises their own rights', async (t) => {
  const device = await bench.add()
  const users = [await bench.user('operator'), await bench.userWith(only(), { publish: true, subscribe: true })]
  for (const user of users) {
    for (const [method, path, body] of [
      ['PATCH', `/users/${user.name}`, { role: 'admin' }],
      ['PATCH', '/users/admin', { password: 'mine' }],
      ['POST', '/users/admin/token'],
      ['POST', '/users', { name: 'friend', role: 'admin' }],
      ['PATCH', `/workspace/roles/${user.role}/permissions`, { commands: { '*': { allowed: true } } }],
      ['PATCH', `/devices/${device.id}`, { groups: ['mine'], signCommands: false }],
      ['POST', `/devices/${device.id}/token`],
    ])
      t.match(await user.request(method, path, body), FORBIDDEN, `${user.role}: ${method} ${path}`)
  }
})

t.test('a request whose body comes late is judged by the rights that its user has by then', async (t) => {
  const user = await bench.user('admin')
  const headers = { authorization: `Bearer ${user.token}`, expect: '100-continue' }
  const slow = request(`${server.url}/users`, { method: 'POST', headers, agent: false })
  await once(slow, 'continue')
  await server.ok('DELETE', `/users/${user.name}`)
  const [response] = await once(slow.end(JSON.stringify({ name: 'heir', role: 'viewer' })), 'response')
  t.equal(response.resume().statusCode, 401)
})

t.test('the last admin stays, also when two remove each other at once', async (t) => {
  const last = refused(409, 'last_admin')
  t.match(await server.request('DELETE', '/users/admin'), last)
  t.match(await server.request('PATCH', '/users/admin', { role: 'viewer' }), last)
  const pair = [await bench.user('admin'), await bench.user('admin')]
  await server.ok('DELETE', '/users/admin')
  await Promise.all([
    pair[0].request('DELETE', `/users/${pair[1].name}`),
    pair[1].request('PATCH', `/users/${pair[0].name}`, { role: 'viewer' }),
  ])
  const replies = await Promise.all(pair.map((user) => user.request('GET', '/users')))
  t.equal(replies.filter(({ status }) => status === 200).length, 1)
})
