import t from 'tap'
import { FORBIDDEN, only, refused, SCHEMAS, SCHEMAS_PATH, startGoverned, TECHNICIAN, unread } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const send = (user, { id }, type, payload) => user.request('POST', `/devices/${id}/commands/${type}`, payload)
const statusOf = async (...args) => (await send(...args)).status

t.test('a role and schemas are read back as they were set, also after a restart', async (t) => {
  await bench.setRole('technician', TECHNICIAN)
  await server.ok('POST', SCHEMAS_PATH, { schemas: SCHEMAS })
  const [user, device] = [await bench.user('technician'), await bench.add({ id: 'dev_456' })]
  await server.restart()
  const role = await server.ok('GET', '/workspace/roles/technician/permissions')
  t.strictSame([role.commands, role.mqtt], [TECHNICIAN, { publish: [], subscribe: [] }])
  t.strictSame(await server.ok('GET', SCHEMAS_PATH), JSON.parse(JSON.stringify({ schemas: SCHEMAS })))
  t.equal(await statusOf(user, device, 'config', { reportInterval: 60 }), 202)
  t.match(await send(user, device, 'config', { reportInterval: 600 }), FORBIDDEN)
  t.match(await send(server, device, 'config', { reportInterval: 6 }), refused(400, 'invalid_payload'))
})

t.test('an edit replaces the rules that it names, null removes one, and a type hides *', async (t) => {
  const [device, other] = [await bench.add(), await bench.add()]
  const user = await bench.userWith({ '*': { allowed: true }, a: { allowed: false }, b: only(other)['*'] })
  const statuses = () => Promise.all(['a', 'b', 'c'].map((type) => statusOf(user, device, type)))
  t.strictSame(await statuses(), [403, 403, 202])
  await bench.setRole(user.role, { a: null })
  t.strictSame(await statuses(), [202, 403, 202])
  await bench.setRole(user.role, { b: { allowed: true }, '*': { allowed: true, devices: [] } })
  t.strictSame(await statuses(), [403, 202, 403])
})

t.test('a role that would not mean what it seems to is refused', async (t) => {
  const edit = (body, role = 'draft') => server.request('PATCH', `/workspace/roles/${role}/permissions`, body)
  for (const body of [
    { commands: { a: { allowed: true, maxValues: { x: 1 } } } },
    { commands: { a: { allowed: 'never' } } },
    { commands: { a: { allowed: true, maxValue: { x: 'one' } } } },
    { commands: { a: { allowed: true, approvers: ['admin'] } } },
    { commands: { 'gpio.*': { allowed: false } } },
    { mqtt: { publish: ['a/#/b'] } },
  ])
    t.equal((await edit(body)).status, 400, JSON.stringify(body))
  t.match(await server.request('GET', '/workspace/roles/draft/permissions'), refused(404, 'unknown_role'))
  t.match(await edit({ mqtt: { publish: true } }, 'viewer'), refused(409, 'built_in_role'))
})

t.test('a role is deleted only once no user has it', async (t) => {
  const { name, role } = await bench.userWith({})
  t.match(await server.request('DELETE', `/workspace/roles/${role}`), refused(409, 'conflict'))
  await server.ok('DELETE', `/users/${name}`)
  await server.ok('DELETE', `/workspace/roles/${role}`)
  t.equal((await server.request('POST', '/users', { name, role })).status, 400)
})

t.test('only a number passes a maximum, at any depth', async (t) => {
  const device = await bench.add()
  const rule = { allowed: true, fields: ['level', 'fan.speed'], maxValue: { level: 10, 'fan.speed': 3 } }
  const user = await bench.userWith({ set: rule })
  for (const level of [10.5, '5', [5], { valueOf: 5 }, true, null])
    t.match(await send(user, device, 'set', { level }), FORBIDDEN, JSON.stringify(level))
  for (const payload of [{ fan: { speed: 4 } }, { 'fan.speed': 4 }, { fan: [{ speed: 4 }] }, { fan: { pitch: 1 } }])
    t.match(await send(user, device, 'set', payload), FORBIDDEN, JSON.stringify(payload))
  t.equal(await statusOf(user, device, 'set', { level: 10, fan: { speed: 3 }, options: { timeout: 5 } }), 202)
  t.equal(await statusOf(user, device, 'set', {}), 202)
})

t.test('a batch for a group reaches the devices that the role covers, and names no other', async (t) => {
  const [mine] = [await bench.add({ groups: ['yard'] }), await bench.add({ groups: ['yard'] })]
  const user = await bench.userWith(only(mine))
  const batch = await user.ok('POST', '/devices/batch/commands', { group: 'yard', type: 'a' })
  t.match([batch.successful, batch.failed, batch.results[0].deviceId], [1, 0, mine.id])
})

t.test('a schema neither converts, fills in nor strips anything', async (t) => {
  const [device, client] = await bench.online()
  const properties = { n: { type: 'integer' }, unit: { default: 'C' }, at: { type: 'string', format: 'date' } }
  const closed = { type: 'closed', properties, additionalProperties: false }
  await server.ok('POST', SCHEMAS_PATH, { schemas: [{ type: 'open', properties }, closed] })
  for (const [type, payload, field] of [
    ['open', { n: '1' }, 'n'],
    ['open', { at: 'soon' }, 'at'],
    ['closed', { n: 1, extra: 1 }, 'extra'],
  ]) {
    const error = { code: 'invalid_payload', message: `"${field}"`, details: { field } }
    t.match(await send(server, device, type, payload), { status: 400, body: { error } })
  }
  const { commandId } = await bench.send(device, 'open', { n: 1, extra: '2' })
  t.strictSame(await unread(client), [{ n: 1, extra: '2', commandId }])
})

t.test('a bad schema is refused, and the good ones beside it are not set', async (t) => {
  const before = await server.ok('GET', SCHEMAS_PATH)
  for (const bad of [
    { properties: { a: { type: 'whole' } } },
    { properties: { a: { maximun: 5 } } },
    { properties: { a: { type: 'string', pattern: '(' } } },
    { properties: { a: { $ref: '#/definitions/missing' } } },
    { required: 'a' },
    { $async: true },
    { allOf: [{ $ref: '#' }] },
  ]) {
    const reply = await server.request('POST', SCHEMAS_PATH, { schemas: [{ type: 'good' }, { type: 'bad', ...bad }] })
    t.match(reply, refused(400, 'invalid_schema'), JSON.stringify(bad))
  }
  t.strictSame(await server.ok('GET', SCHEMAS_PATH), before)
})

t.test('a schema may use all of JSON Schema, in draft 7 or 2020-12', async (t) => {
  const device = await bench.add()
  const schemas = [
    { type: 'seven', properties: { pin1: { maximum: 5 } }, patternProperties: { '^pin': { type: 'number' } } },
    {
      type: 'twenty',
      $schema: 'https://json-schema.org/draft/2020-12/schema',
      properties: { pair: { prefixItems: [{ type: ['number', 'null'] }] } },
    },
  ]
  await server.ok('POST', SCHEMAS_PATH, { schemas })
  t.equal(await statusOf(server, device, 'seven', { pin1: 5, pin2: 9 }), 202)
  t.equal(await statusOf(server, device, 'seven', { pin2: 'on' }), 400)
  t.equal(await statusOf(server, device, 'twenty', { pair: [null, 'x'] }), 202)
  t.equal(await statusOf(server, device, 'twenty', { pair: ['x'] }), 400)
})

/** A listening device, and a command for it that awaits a lead's approval. */
async function awaiting(options) {
  const [device, client] = await bench.online()
  const lead = await bench.userWith({})
  const rule = { allowed: true, requireApproval: true, approvers: [lead.role] }
  const sender = await bench.userWith({ open: rule })
  const command = (await send(sender, device, 'open', { options })).body
  const decide = (user, verb, body) => user.request('POST', `/commands/${command.commandId}/${verb}`, body)
  return { device, client, lead, rule, sender, command, decide }
}

t.test('a command waits for someone in a named role, holds up no other, and is approved once', async (t) => {
  const { device, client, lead, sender, command, decide } = await awaiting()
  const { commandId } = await bench.send(device, 'other')
  t.strictSame(await unread(client), [{ commandId }])
  for (const user of [sender, await bench.user('operator'), await bench.user('viewer')])
    for (const verb of ['approve', 'deny']) t.match(await decide(user, verb), FORBIDDEN)
  t.strictSame(await lead.ok('GET', '/commands?status=awaiting_approval'), [command])
  t.match(await lead.request('GET', `/commands/${commandId}`), FORBIDDEN, 'the approver sees no other command')
  const replies = await Promise.all([decide(lead, 'approve'), decide(server, 'approve')])
  t.strictSame(replies.map(({ status }) => status).sort(), [200, 409])
  t.strictSame(await unread(client), [{ commandId: command.commandId }])
})

t.test('nobody approves their own command, whatever role they have or get', async (t) => {
  const { device, rule, sender, decide } = await awaiting()
  await bench.setRole('peers', { open: { ...rule, approvers: ['peers'] } })
  const [first, second] = [await bench.user('peers'), await bench.user('peers')]
  const path = `/commands/${(await send(first, device, 'open')).body.commandId}/approve`
  t.match(await first.request('POST', path), FORBIDDEN)
  t.equal((await second.request('POST', path)).status, 200)
  await server.ok('PATCH', `/users/${sender.name}`, { role: 'admin' })
  t.match(await decide(sender, 'approve'), FORBIDDEN)
})

t.test('a denied command fails with the reason and is never sent', async (t) => {
  const { client, lead, decide } = await awaiting()
  const { body } = await decide(lead, 'deny', { reason: 'not today' })
  t.match(body, { status: 'failed', failure: { code: 'denied', message: 'not today' } })
  t.match(await decide(lead, 'approve'), refused(409, 'not_awaiting_approval'))
  t.strictSame(await unread(client), [])
})

t.test('the chance to approve outlasts a restart and expires with the command', async (t) => {
  const { device, lead, command, decide } = await awaiting({ expireAfter: 60 })
  await server.restart({ downFor: 59_000 })
  const client = await bench.listen(device)
  t.equal(await bench.statusOf(command), 'awaiting_approval')
  await bench.pass(1)
  t.match(await decide(lead, 'approve'), refused(409, 'not_awaiting_approval'))
  t.equal(await bench.statusOf(command), 'expired')
  t.strictSame(await unread(client), [])
})

t.test('a role that is no longer named cannot approve what was waiting for it', async (t) => {
  const { client, lead, rule, sender, decide } = await awaiting()
  await bench.setRole(sender.role, { open: { ...rule, approvers: ['admin'] } })
  t.match(await decide(lead, 'approve'), refused(409, 'not_awaiting_approval'))
  t.strictSame(await unread(client), [])
})

t.test("a user cancels their own commands, and others' only if they could send them unasked", async (t) => {
  const device = await bench.add()
  const user = await bench.userWith({ free: { allowed: true }, guarded: { allowed: true, requireApproval: true } })
  const cancel = async ({ commandId }) => (await user.request('DELETE', `/commands/${commandId}`)).status
  t.equal(await cancel((await send(user, device, 'guarded')).body), 200)
  t.equal(await cancel(await bench.send(device, 'free')), 200)
  t.equal(await cancel(await bench.send(device, 'guarded')), 403)
  t.equal(await cancel(await bench.send(device, 'other')), 403)
})
