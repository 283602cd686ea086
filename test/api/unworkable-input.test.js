import { once } from 'node:events'
import { createServer } from 'node:http'
import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { under } from '../../dist/persistence/keys.js'
import { openStore } from '../../dist/persistence/open-store.js'
import { refused, startGoverned, until } from '../governance/support.js'

const bench = await startGoverned(t)
const { server } = bench
const device = await bench.add({ groups: ['beds'] })
const publish = { topic: 'alarm', payload: 'hot' }
const schedule = { cron: '0 22 * * *' }
const naming = (field, message) => ({ status: 400, body: { error: { message, details: { field } } } })

t.test('a condition that could never be true is refused, wherever it is given', async (t) => {
  const ways = {
    'when.condition': (condition) => ['/reactions', { name: 'r', when: { topic: 'a', condition }, publish }],
    'options.condition': (condition) => [`/devices/${device.id}/commands/a`, { options: { condition } }],
    'command.options.condition': (condition) => [
      '/schedules',
      { schedule, command: { deviceId: device.id, type: 'a', options: { condition } } },
    ],
  }
  for (const [path, way] of Object.entries(ways)) {
    const post = (more) => server.request('POST', ...way({ field: 'heat', operator: '>', value: 1, ...more }))
    for (const value of ['30,5', '', ' ', '1,000.5', '1 000', '30 °C', '80%', null, true])
      t.match(await post({ value }), naming(`${path}.value`, /written like 30\.5/), `${path} > ${value}`)
    for (const field of [' ', 'heat ']) t.match(await post({ field }), naming(`${path}.field`, /must name a field/))
    // Only a message can be a bare value.
    if (path !== 'when.condition') t.match(await post({ field: undefined }), naming(`${path}.field`, /required/))
    for (const fit of [
      { value: ' 30.5' },
      { value: '.5' },
      { value: '2027-03-01' },
      { value: '1.2.3' },
      { operator: '!=', value: '' },
    ])
      t.ok((await post(fit)).status < 300, JSON.stringify(fit))
  }
  const options = { condition: { field: 'heat', operator: '<', value: '30,5' } }
  const batch = await server.request('POST', '/devices/batch/commands', { group: 'beds', type: 'a', options })
  t.match(batch, naming('options.condition.value', /30,5/))
})

t.test('a space at the end of a filter or a topic is refused', async (t) => {
  const filters = ['home/door ']
  const bridge = { name: 'b', url: 'mqtt://127.0.0.1:9', topics: [{ filter: filters[0], direction: 'out' }] }
  for (const [method, path, body] of [
    ['POST', '/reactions', { name: 'r', when: { topic: filters[0] }, publish }],
    ['POST', '/schedules', { schedule, publish: { ...publish, topic: filters[0] } }],
    ['POST', '/devices', { id: 'new', topics: { publish: filters } }],
    ['POST', '/devices/import', [{ id: 'new', telemetryTopics: filters }]],
    ['PATCH', `/devices/${device.id}`, { telemetryTopics: filters }],
    ['PATCH', '/workspace/roles/guest/permissions', { mqtt: { subscribe: true, deny: filters } }],
    ['POST', '/provisioning-templates', { name: 't', deviceId: 'a', device: { topics: { subscribe: filters } } }],
    ['POST', '/bridges', bridge],
  ])
    t.match(
      await server.request(method, path, body),
      { status: 400, body: { error: { message: /ends with a space/ } } },
      path,
    )
  await server.ok('POST', '/reactions', { name: 'r', when: { topic: 'home/front door' }, publish })
})

t.test('an approver that is a user is refused, and one that may yet become a role is warned of', async (t) => {
  const { name } = await bench.user('operator')
  const rules = (approver) => ({ commands: { a: { allowed: true, requireApproval: true, approvers: [approver] } } })
  const set = (approver) => server.request('PATCH', '/workspace/roles/trainee/permissions', rules(approver))
  t.match(await set(name), naming('approvers', /is a user\. Their role is "operator"/))
  t.match((await set('leads')).body.warning, 'There is no role "leads"')
  for (const role of ['admin', 'trainee']) t.equal((await set(role)).body.warning, undefined)
})

t.test('a group with no device is warned of, until it has one', async (t) => {
  const command = { group: 'bedz', type: 'a' }
  const { scheduleId, warning } = await server.ok('POST', '/schedules', { schedule, command })
  t.equal(warning, 'No device is in the group "bedz"')
  const reaction = await server.ok('POST', '/reactions', { name: 'r', when: { topic: 'a' }, command })
  t.equal(reaction.warning, warning)
  t.equal((await bench.setRole('gardener', { a: { allowed: true, deviceGroups: ['beds', 'bedz'] } })).warning, warning)
  await bench.add({ groups: ['bedz'] })
  t.equal((await server.ok('GET', `/schedules/${scheduleId}`)).warning, undefined)
})

t.test("a bridge's address, saved as it is shown, keeps its query", async (t) => {
  const receiver = await startUpgradeRecorder(t)
  const topics = [{ filter: 'a', direction: 'out' }]
  const { url } = await server.ok('POST', '/bridges', { name: 'cloud', url: `${receiver.url}/mqtt?key=1`, topics })
  await server.ok('PATCH', '/bridges/cloud', { url: url.replace('/mqtt', '/v2') })
  t.equal(await receiver.asked('/v2'), '/v2?key=1')
  const moved = await server.request('PATCH', '/bridges/cloud', { url: 'ws://127.0.0.1:9/mqtt?…' })
  t.match(moved, refused(400, 'invalid_request'), 'but it is not sent to another server')
  t.match(await server.request('POST', '/bridges', { name: 'copy', url, topics }), naming('url', /whole address/))
  await server.ok('DELETE', '/bridges/cloud')
})

async function startUpgradeRecorder(t) {
  const paths = []
  const http = createServer().on('upgrade', ({ url }, socket) => {
    paths.push(url)
    socket.destroy()
  })
  await once(http.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => http.close())
  const asked = (start) => until(() => paths.find((path) => path.startsWith(start)), Boolean)
  return { url: `ws://127.0.0.1:${http.address().port}`, asked }
}

/** Puts into a stopped server's records what its API would not take. */
async function rewriteRecords({ settings, clock, log }, replacements) {
  const store = await openStore({ dataDir: settings.dataDir, clock, log })
  const words = new RegExp(Object.keys(replacements).join('|'), 'g')
  const change = new Change()
  for (const prefix of ['principal/', 'role/', 'schedule/', 'reaction/']) {
    for (const { key, value } of await store.list(under(prefix)))
      change.put(
        key,
        String(value).replace(words, (word) => replacements[word]),
      )
  }
  await store.commit(change)
  await store.close()
}

t.test('what an earlier release stored, and is now refused, still opens, runs and can be edited', async (t) => {
  const bench = await startGoverned(t)
  const { server } = bench
  const boss = await bench.user('operator')
  const device = await bench.add({ topics: { publish: ['PADDED'] }, telemetryTopics: ['PADDED'] })
  const condition = { field: 'heat', operator: '>', value: 'COMMA' }
  const command = { deviceId: device.id, type: 'a', options: { condition } }
  const { scheduleId } = await bench.schedule(server, { command })
  const when = { topic: 'PADDED', condition }
  const { reactionId } = await server.ok('POST', '/reactions', {
    name: 'r',
    when,
    publish: { topic: 'PADDED/PADDED', payload: 1 },
  })
  await bench.setRole(
    'old',
    { a: { allowed: true, requireApproval: true, approvers: ['PERSON'] } },
    { publish: ['PADDED'] },
  )
  await server.stop()
  await rewriteRecords(server, { PADDED: 'door ', COMMA: '30,5', PERSON: boss.name })
  await server.start()

  await bench.pass(5)
  t.match(await bench.history(device), [{ options: { condition: { value: '30,5' } } }])
  const watcher = await server.watch('door /door ')
  await watcher.publish('door ', { heat: '40,5' })
  t.equal((await watcher.take()).text, '1')
  const resave = async (path, fields, more) => {
    const stored = await server.ok('GET', path)
    const body = Object.fromEntries(fields.map((field) => [field, stored[field]]))
    t.equal((await server.request('PATCH', path, { ...body, ...more?.(stored) })).status, 200, path)
  }
  await resave(`/devices/${device.id}`, ['topics', 'telemetryTopics'])
  await resave('/workspace/roles/old/permissions', ['commands', 'mqtt'])
  await resave(`/schedules/${scheduleId}`, [], ({ command }) => ({ schedule, command: { ...command, type: 'b' } }))
  await server.ok('PATCH', `/reactions/${reactionId}`, { status: 'paused' })
  await resave(`/reactions/${reactionId}`, ['when'], ({ publish }) => ({
    status: 'active',
    publish: { ...publish, payload: 2 },
  }))
})
