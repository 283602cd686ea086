import t from 'tap'
import { startPair } from '../cluster/support.js'
import { redisMissing } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'
import { commandsOf, PUBLISH, pathOf } from './support.js'

const schedule = { cron: '0 22 * * *' }
const keyed = (key, more) => ({ headers: { 'idempotency-key': key }, ...more })

eachStore(t, 'a repeated Idempotency-Key makes one schedule, one reaction and one extra run', async (t, start) => {
  const server = await start()
  await server.addDevice('pump')
  const command = { deviceId: 'pump', type: 'water' }
  const ids = []
  for (const [path, body, field] of [
    ['/schedules', { schedule, command }, 'scheduleId'],
    ['/devices/pump/commands/schedule', { schedule, type: 'water' }, 'scheduleId'],
    ['/reactions', { name: 'Dry', when: { topic: 'soil' }, command }, 'reactionId'],
  ]) {
    const post = async () => (await server.ok('POST', path, body, keyed(path)))[field]
    const [first, second] = await Promise.all([post(), post()])
    await server.restart()
    t.strictSame([second, await post()], [first, first], path)
    ids.push(first)
  }
  t.equal((await server.ok('GET', '/schedules')).length, 2)
  t.equal((await server.ok('GET', '/reactions')).length, 1)
  const run = (id) => server.ok('POST', `/schedules/${id}/run`, undefined, keyed('now'))
  t.strictSame(await run(ids[0]), await run(ids[0]))
  t.equal((await commandsOf(server, 'pump')).length, 1)
  await run(ids[1])
  t.equal((await commandsOf(server, 'pump')).length, 2, "another schedule's run is another request")
})

t.test("a repeat shows a webhook's new secret again, but only to an admin", async (t) => {
  const server = await startTestServer(t)
  const { token } = await server.addUser('ann', 'admin')
  const webhook = { url: 'http://127.0.0.1:9/hook' }
  const posts = [
    () => server.request('POST', '/schedules', { schedule, webhook }, keyed('a', { token })),
    () => server.request('POST', '/reactions', { name: 'a', when: { topic: 'a' }, webhook }, keyed('a', { token })),
  ]
  for (const post of posts) t.equal((await post()).body.webhook.secret, (await post()).body.webhook.secret)
  await server.ok('PATCH', '/users/ann', { role: 'operator' })
  for (const post of posts) t.equal((await post()).status, 403)
})

t.test('a repeat is answered after the time of its schedule has passed', async (t) => {
  const server = await startTestServer(t)
  const body = { schedule: { time: server.clock.now() + 1000 }, publish: PUBLISH }
  const first = await server.ok('POST', '/schedules', body, keyed('a'))
  await server.clock.advance(300_000)
  t.match(await server.ok('POST', '/schedules', body, keyed('a')), { scheduleId: first.scheduleId, runCount: 1 })
  t.strictSame(await server.ok('GET', `${pathOf(first)}/upcoming`), [])
})

t.test('two nodes that get one request at the same moment make one record', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  for (const [path, body] of [
    ['/schedules', { schedule, publish: PUBLISH }],
    ['/reactions', { name: 'a', when: { topic: 'a' }, publish: PUBLISH }],
  ]) {
    const [first, second] = await Promise.all([a, b].map((node) => node.ok('POST', path, body, keyed('a'))))
    t.strictSame(second, first, path)
    for (const node of [a, b]) t.equal((await node.ok('GET', path)).length, 1)
  }
})
