import t from 'tap'
import { ADMIN } from '../support/server.js'
import { SCHEMAS_PATH, startGoverned, until } from './support.js'

const DAY = 86_400
const bench = await startGoverned(t)
const { server } = bench
const linesOf = (entries) =>
  entries.map(({ actor, action, target, outcome }) => `${actor} ${action} ${target} ${outcome}`)

/** What `act` adds to the log, oldest first, once there is that much of it. */
async function recorded(count, act) {
  await bench.pass(1)
  await act()
  const read = () => bench.audit({ startTime: bench.timeIn(0) })
  return linesOf(await until(read, ({ length }) => length >= count)).reverse()
}

async function records(t, expected, act) {
  t.strictSame(await recorded(expected.length, act), expected)
}

t.test('each change of configuration or credential is recorded, and reading is not', async (t) => {
  const steps = [
    ['POST /devices', { id: 'pump' }, 'device.create pump'],
    ['PATCH /devices/pump', { groups: ['a'] }, 'device.change pump'],
    ['POST /devices/pump/token', {}, 'device.token pump'],
    ['POST /devices/pump/certificate', {}, 'device.certificate pump'],
    ['DELETE /devices/pump', undefined, 'device.delete pump'],
    ['PATCH /workspace/roles/crew/permissions', {}, 'role.change crew'],
    ['POST /users', { name: 'ann', role: 'crew' }, 'user.create ann'],
    ['PATCH /users/ann', { role: 'viewer' }, 'user.change ann'],
    ['POST /users/ann/token', undefined, 'user.token ann'],
    ['DELETE /users/ann', undefined, 'user.delete ann'],
    [`POST ${SCHEMAS_PATH}`, { schemas: [] }, 'schema.change workspace'],
    ['PATCH /workspace/config/command-retry', { policies: [] }, 'retry-policy.change workspace'],
  ]
  const expected = steps.map(([, , line]) => `admin ${line} ok`)
  await records(t, expected, async () => {
    for (const [route, body] of steps) await server.ok(...route.split(' '), body)
    await server.ok('GET', '/devices')
  })
})

t.test('each command is recorded for its sender, whichever way it came, and so is each decision', async (t) => {
  const device = await bench.add()
  const user = await bench.userWith({ a: { allowed: true, requireApproval: true } })
  const socket = await bench.socket(t, user)
  const command = { deviceId: device.id, type: 'a' }
  const { scheduleId } = await bench.schedule(user, { command }, 1)
  const [sent, by] = [`${user.name} command.send ${device.id} ok`, (verb) => `admin command.${verb} ${device.id} ok`]
  await records(t, [sent, sent, sent, sent, by('approve'), by('deny'), by('cancel')], async () => {
    const first = await user.ok('POST', `/devices/${device.id}/commands/a`)
    const second = await socket.emitWithAck('command', command)
    await user.ok('POST', '/devices/batch/commands', { deviceIds: [device.id], type: 'a' })
    await server.ok('POST', `/commands/${first.commandId}/approve`)
    await server.ok('POST', `/commands/${second.commandId}/deny`)
    await bench.cancel(first)
  })
  const details = { commandId: (await bench.history(device)).at(-1).commandId, type: 'a', scheduleId }
  t.hasStrict((await bench.audit({ actor: user.name, action: 'command' })).at(-1), {
    timestamp: bench.timeIn(0),
    details,
  })
})

t.test('each refusal is recorded, over HTTP, Socket.IO and MQTT and at a run', async (t) => {
  const { id } = await bench.add()
  const user = await bench.userWith({ a: { allowed: true } })
  const [socket, client] = [await bench.socket(t, user), await server.connect({ as: user })]
  const { scheduleId } = await bench.schedule(user, { command: { deviceId: id, type: 'a' } })
  await bench.setRole(user.role, { a: { allowed: true, devices: [] } })
  const mine = (line, act) => [`${user.name} ${line} refused`, act]
  for (const [line, act] of [
    mine(`command.send ${id}`, () => user.request('POST', `/devices/${id}/commands/a`)),
    mine(`command.send ${id}`, () => socket.emitWithAck('command', { deviceId: id, type: 'a' })),
    mine(`command.send ${id}`, () => user.ok('POST', '/devices/batch/commands', { deviceIds: [id], type: 'a' })),
    mine(`command.send ${scheduleId}`, () => bench.pass(5)),
    mine('user.delete admin', () => user.request('DELETE', '/users/admin')),
    mine('mqtt.publish x', () => client.publish('x')),
    mine('mqtt.subscribe #', () => client.subscribe('#')),
    mine(`mqtt.login ${user.name}`, () => server.tryConnect({ as: { ...user, token: 'wrong' } })),
    mine(`user.login ${user.name}`, () => server.request('POST', '/auth/login', { name: user.name, password: 'x' })),
    ['(anonymous) GET /devices workspace refused', () => server.request('GET', '/devices', undefined, { token: null })],
    ['(anonymous) socket.login workspace refused', () => t.rejects(bench.socket(t, { token: 'wrong' }))],
  ])
    await records(t, [line], act)
})

t.test("a publish straight to a device's command topic is recorded, and a device's own answers are not", async (t) => {
  const operator = await bench.user('operator')
  const client = await server.connect({ as: operator })
  for (const [dialect, topic] of [
    ['deiot', 'default/devices/ID/commands/reboot'],
    ['cococo', 'd/ID/i'],
    ['neo', 'cmd/neo/ID/req'],
    ['biot', '$aws/things/ID/shadow/name/reboot/update'],
  ]) {
    const [device, own] = await bench.online({ dialect })
    await records(t, [`${operator.name} mqtt.publish ${device.id} ok`], async () => {
      if (dialect === 'deiot') await own.publish(`default/devices/${device.id}/commands/ack`, {})
      await client.publish(topic.replace('ID', device.id), { state: { desired: { a: 1 } } })
    })
  }
})

t.test('the log is filtered and paged, newest first', async (t) => {
  const [a, b] = [await bench.add(), await bench.add()]
  const user = await bench.userWith({ x: { allowed: true } })
  const times = []
  for (const path of [`${a.id}/commands/x`, `${b.id}/commands/x`, `${a.id}/commands/y`, `${a.id}/token`]) {
    await bench.pass(1)
    times.push(bench.timeIn(0))
    await user.request('POST', `/devices/${path}`)
  }
  const found = async (filter) => {
    const { body, headers } = await server.request('GET', `/audit?${new URLSearchParams(filter)}`)
    return `${body.map(({ timestamp }) => times.indexOf(timestamp))} of ${headers['x-total-count']}`
  }
  const actor = user.name
  t.equal(await found({ actor }), '3,2,1,0 of 4')
  t.equal(await found({ actor, limit: 3, page: 2 }), '0 of 4')
  t.equal(await found({ actor, target: a.id, outcome: 'ok' }), '0 of 1')
  t.equal(await found({ actor, action: 'command' }), '2,1,0 of 3')
  t.equal(await found({ actor, action: 'device.token' }), '3 of 1')
  t.equal(await found({ startTime: times[1], endTime: times[2] }), '2,1 of 2')
  t.equal(await found({ startTime: times[0], limit: 2, page: 2 }), '1,0 of 4')
  t.equal((await server.request('GET', '/audit?user=x')).status, 400)
})

t.test('no secret reaches the audit log or the server log, not even one in the wrong field', async (t) => {
  await bench.pass(10)
  const password = 'correct-horse-battery'
  const [user, device] = [await bench.user('operator', { password }), await bench.add({ token: 'chosen-device-token' })]
  const { privateKeyPem } = await server.ok('POST', `/devices/${device.id}/certificate`, {})
  const { accessToken, refreshToken } = await server.ok('POST', '/auth/login', { name: user.name, password })
  await server.request('POST', '/auth/login', { name: password, password: user.name })
  await server.request('POST', '/auth/refresh', { refreshToken: accessToken })
  await server.request('GET', `/devices?token=${user.token}`, undefined, { token: device.token })
  await server.tryConnect({ as: { name: user.token, token: password } })
  await t.rejects(bench.socket(t, device))
  await server.ok('POST', SCHEMAS_PATH, { schemas: [{ type: 'wifi', properties: { mode: { enum: ['wpa2'] } } }] })
  await bench.send(device, 'wifi', { key: password, options: { metadata: { password } } })
  await server.request('POST', `/devices/${device.id}/commands/wifi`, { mode: password })
  const entries = await bench.audit({ startTime: bench.timeIn(0) })
  t.match(entries[0], { outcome: 'refused', details: { code: 'invalid_payload', field: 'mode' } })
  const text = JSON.stringify([entries, server.log.lines])
  const secrets = { password, accessToken, refreshToken, user: user.token, device: device.token, admin: ADMIN.token }
  for (const [name, secret] of Object.entries({ ...secrets, key: privateKeyPem.split('\n')[1] }))
    t.notOk(text.includes(secret.slice(0, 16)), name)
})

t.test('a flood of refusals is cut short, and hides no one else', async (t) => {
  const [noisy, quiet] = [await bench.userWith({ a: { allowed: true, devices: [] } }), await bench.user('viewer')]
  await bench.pass(1)
  const deviceIds = Array.from({ length: 300 }, (_, index) => `x${index}`)
  await noisy.ok('POST', '/devices/batch/commands', { deviceIds, type: 'a' })
  await quiet.request('GET', '/users')
  t.equal((await bench.audit({ actor: noisy.name, limit: 1000 })).length, 100)
  t.equal((await bench.audit({ actor: quiet.name })).length, 1)
})

t.test('entries outlast a restart, and are removed after the retention period', async (t) => {
  await bench.pass(2 * DAY)
  const { id } = await bench.add()
  await server.restart({ downFor: 27 * DAY * 1000 })
  t.ok((await bench.audit()).length > 1)
  await bench.pass(2 * DAY)
  t.strictSame(linesOf(await bench.audit()), [`admin device.create ${id} ok`])
})
