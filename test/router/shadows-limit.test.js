import t from 'tap'
import { openStore } from '../../dist/persistence/open-store.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { eachStore, startTestServer } from '../support/server.js'

const STATE = { state: { reported: { on: true } } }
const TOO_MANY = { code: 400, message: /Too many shadows.*SIGNALBOX_MAX_SHADOWS/, timestamp: Number }
const pathOf = (name, thing = 'lamp') => `/things/${thing}/shadow${name === undefined ? '' : `?name=${name}`}`
const update = (server, name, thing) => server.request('POST', pathOf(name, thing), STATE)

async function createAtOnce(nodes, count) {
  const replies = await Promise.all(Array.from({ length: count }, (_, n) => update(nodes[n % nodes.length], `n${n}`)))
  return [200, 400].map((wanted) => replies.filter(({ status }) => status === wanted).length)
}

eachStore(t, 'a thing gets no shadow past the limit, and keeps those that it has', async (t, start) => {
  const server = await start({ settings: { maxShadows: 5 } })
  await update(server)
  t.same(await createAtOnce([server], 80), [4, 76])
  t.match((await update(server, 'more')).body, TOO_MANY)
  const topic = '$aws/things/lamp/shadow/name/more/update'
  const client = await server.watch(`${topic}/+`)
  await client.publish(topic, { ...STATE, clientToken: 'mine' })
  t.match(await client.take(), { topic: `${topic}/rejected`, json: { ...TOO_MANY, clientToken: 'mine' } })
  await server.log.seen(/SIGNALBOX_MAX_SHADOWS/)
  t.match(await server.ok('GET', '/metrics'), /reason="too_many_shadows"} 78/)
  t.equal((await update(server, 'more', 'other')).status, 200)
  await server.ok('DELETE', pathOf())
  t.equal((await update(server, 'more')).status, 200)

  await server.restart({ settings: { maxShadows: 2 } })
  const { results } = await server.ok('GET', '/api/things/shadow/ListNamedShadowsForThing/lamp')
  t.equal(results.length, 5)
  for (const name of results) t.equal((await update(server, name)).body.version, 2)
  t.match((await update(server)).body, TOO_MANY)
})

eachStore(t, 'deleted shadows do not pile up, and their versions still go on', async (t, start) => {
  const server = await start({ settings: { maxShadows: 3 } })
  await update(server, 'kept')
  for (let count = 0; count < 7; count++) await update(server, 'first')
  await server.ok('DELETE', pathOf('first'))
  for (let count = 0; count < 30; count++) {
    await update(server, `n${count}`)
    await server.ok('DELETE', pathOf(`n${count}`))
  }
  t.ok((await update(server, 'first')).body.version > 7)
  t.has(await server.ok('GET', pathOf('kept')), { ...STATE, version: 1 })
  await server.stop()
  const store = await openStore({ ...server.settings, clock: server.clock, log: server.log })
  const records = await store.count({ from: 'shadows/', to: 'shadows0' })
  await store.close()
  t.ok(records <= 6, `${records} records`)
})

t.test('the limit holds when two nodes make shadows at once', { skip: redisMissing }, async (t) => {
  const settings = { redisUrl: (await startRedis(t)).url, cluster: true, maxShadows: 15 }
  const nodes = [await startTestServer(t, { settings }), await startTestServer(t, { settings })]
  t.same(await createAtOnce(nodes, 60), [15, 45])
})
