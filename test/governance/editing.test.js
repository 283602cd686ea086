import t from 'tap'
import { only, startGoverned } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const [own, other] = [await bench.add({ groups: ['beds'] }), await bench.add({ groups: ['beds'] })]
const rule = { allowed: true, devices: [own.id], requireApproval: true }
const trainee = await bench.userWith({ water: rule }, { publish: ['signs/#'], subscribe: ['sensors/#'] })
const operator = await bench.user('operator')

t.test("saving a colleague's schedule as it is leaves it theirs, with their limits", async (t) => {
  const { scheduleId } = await bench.schedule(trainee, { command: { group: 'beds', type: 'water' } })
  const path = `/schedules/${scheduleId}`
  const command = { type: 'water', payload: {}, options: {}, group: 'beds' }
  t.hasStrict(await operator.ok('PATCH', path, { name: 'Dusk', command }), { name: 'Dusk', createdBy: trainee.name })
  await bench.pass(5)
  t.match(await bench.history(own), [{ status: 'awaiting_approval', createdBy: trainee.name }])
  t.strictSame(await bench.history(other), [])
})

t.test('so with a reaction, a publish and a webhook, and only a real change gives them to the editor', async (t) => {
  const when = { topic: 'sensors/soil', condition: { field: 'wet', operator: '<', value: 20 } }
  const publish = { topic: 'signs/shed', payload: { dry: true, bed: 1 } }
  const { reactionId } = await trainee.ok('POST', '/reactions', { name: 'Dry', when, publish })
  const ownerAfter = async (edit) => (await operator.ok('PATCH', `/reactions/${reactionId}`, edit)).createdBy
  const reordered = { condition: { value: 20, operator: '<', field: 'wet' }, topic: when.topic }
  t.equal(await ownerAfter({ when: reordered, publish: { ...publish, qos: 1, retain: false } }), trainee.name)
  t.equal(await ownerAfter({ publish: { ...publish, retain: true } }), operator.name)

  const admin = await bench.user('admin')
  const webhook = { url: 'http://127.0.0.1:9/hook', headers: { 'X-Key': 'a' } }
  const path = `/schedules/${(await bench.schedule(admin, { webhook }, 1e6)).scheduleId}`
  t.equal((await server.ok('PATCH', path, { webhook: { url: webhook.url } })).createdBy, admin.name)
  t.equal((await server.ok('PATCH', path, { webhook: { url: `${webhook.url}s` } })).createdBy, 'admin')
})

t.test('the audit log says what a change was, and names what has only an id', async (t) => {
  const user = await bench.user('viewer')
  await server.ok('PATCH', `/users/${user.name}`, { role: 'Admin', password: 'plum tree ladder' })
  const [changed, created] = await bench.audit({ target: user.name })
  t.hasStrict(changed, { action: 'user.change', details: { role: 'admin', fields: ['role', 'password'] } })
  t.hasStrict(created, { action: 'user.create', details: { role: 'viewer' } })
  t.notMatch(JSON.stringify(changed), 'plum')
  const { scheduleId } = await bench.schedule(server, { name: 'Dawn', command: { deviceId: own.id, type: 'a' } }, 1e6)
  await server.ok('PATCH', `/schedules/${scheduleId}`, { status: 'paused' })
  t.hasStrict((await bench.audit({ target: scheduleId }))[0].details, { name: 'Dawn', status: 'paused' })
})

t.test('a refused publish says what is allowed, and is on the overview of those who see its sender', async (t) => {
  const [quiet, noisy] = [await server.connect({ as: own }), await server.connect({ as: other })]
  await quiet.publish('sensors/soil', '1')
  for (let count = 0; count < 30; count++) await noisy.publish(`elsewhere/${count}`, '1')
  const person = await server.connect({ as: trainee })
  await person.publish('sensors/soil', '1')
  const { problems } = await bench.shows(own, (view) => view.problems.length > 0)
  t.match(problems[0].message, `It may publish to $aws/things/${own.id}/shadow/#, default/devices/${own.id}/#`)
  await bench.add()
  t.match(await server.ok('GET', '/overview/refusals'), [
    { name: trainee.name, isDevice: false, message: /"sensors\/soil"\. It may publish to signs\/#$/ },
    { name: other.id, message: /elsewhere\/29/ },
    { name: own.id, isDevice: true, message: problems[0].message },
  ])
  const narrow = await bench.userWith(only(own))
  t.strictSame(
    (await narrow.ok('GET', '/overview/refusals')).map(({ name }) => name),
    [own.id],
  )
  await bench.pass(3601)
  t.strictSame(await server.ok('GET', '/overview/refusals?hours=1'), [])
})
