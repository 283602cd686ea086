import t from 'tap'
import { range, resume, texts } from '../broker/support.js'
import { untilHealthIs } from '../faults/outage.js'
import { answer, Bench } from '../router/commands/bench.js'
import { startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { redisClient } from './sentinel.js'
import { allFrom, holdAs, needRedis, startNode, startPair } from './support.js'

needRedis(t)

const startAlone = (t, redisUrl) => startTestServer(t, { settings: { redisUrl } })

t.test('nodes that start at once on an empty Redis, and one that joins later, have one CA and one key', async (t) => {
  const redis = await startRedis(t)
  const nodes = await Promise.all([startNode(t, redis), startNode(t, redis)])
  nodes.push(await startNode(t, redis))
  for (const path of ['/ca.pem', '/signing-key.pem']) {
    const pems = await Promise.all(nodes.map((node) => node.ok('GET', path)))
    t.match(pems[0], '-----BEGIN')
    t.equal(new Set(pems).size, 1)
  }
  const device = await nodes[0].addDevice('pump')
  for (const node of nodes) await t.resolves(node.connect({ as: device }))
})

t.test('a lone server and a cluster refuse each other, and take over the data of one that has stopped', async (t) => {
  const redis = await startRedis(t)
  const alone = await startAlone(t, redis.url)
  await t.rejects(startNode(t, redis), /is using this Redis.*SIGNALBOX_CLUSTER=true on both/)
  await alone.stop()
  const node = await startNode(t, redis)
  t.equal(node.caPem, alone.caPem)
  await t.rejects(startAlone(t, redis.url), /as part of a cluster/)
  await startNode(t, { url: `${redis.url}/1` })
  await node.stop()
  t.equal((await startAlone(t, redis.url)).caPem, alone.caPem, 'a cluster in another database is no obstacle')
})

t.test('a node says why it cannot run beside one whose release passes on messages in another way', async (t) => {
  const redis = await startRedis(t)
  await holdAs(t, redis.url, 'cluster-99:0@nodes')
  await t.rejects(startNode(t, redis), /Nodes of a later release are running on this Redis.*Stop them all/)
})

t.test('a frozen node of the earlier release loses the claim that its writes must show', async (t) => {
  const redis = await startRedis(t)
  const earlier = await holdAs(t, redis.url, 'cluster')
  earlier.freeze()
  await startNode(t, redis)
  t.not(await earlier.owner(), 'cluster')
})

t.test('nodes say so if they differ in a setting that they must share', async (t) => {
  const redis = await startRedis(t)
  const first = await startNode(t, redis)
  const settings = { redisUrl: redis.url, cluster: true, workspace: 'other' }
  const second = await startTestServer(t, { clock: first.clock, settings })
  t.match(await second.log.seen(/another SIGNALBOX_WORKSPACE/), { level: 'warn', here: 'other', there: 'default' })
  t.match(await first.log.seen(/another SIGNALBOX_WORKSPACE/), { here: 'default', there: 'other' })
})

t.test('requests that come to a node at once keep to SIGNALBOX_MAX_OPEN_COMMANDS', async (t) => {
  const settings = { redisUrl: (await startRedis(t)).url, cluster: true, maxOpenCommands: 2 }
  const bench = new Bench(await startTestServer(t, { settings }))
  const counts = []
  for (const _ of range(15)) {
    const device = await bench.add()
    const outcomes = await Promise.allSettled(range(4).map(() => bench.send(device, 'config')))
    counts.push(outcomes.filter(({ status }) => status === 'fulfilled').length)
  }
  t.same(counts, Array(15).fill(2))
})

t.test('a leader that stops hands its deadlines over at once', async (t) => {
  const { a, b, onA, onB } = await startPair(t)
  const [device, client] = await onA.online()
  const command = await onA.deliver(device, client, 'config')
  await a.stop()
  await b.log.seen(/has left the cluster/)
  t.equal((await onB.view(device)).online, false)
  await onB.pass(30)
  t.equal((await onB.reaches(command, 'failed')).failure.code, 'timeout')
})

t.test('a node that joins knows who is online, and sends the commands that wait', async (t) => {
  const redis = await startRedis(t)
  const first = new Bench(await startNode(t, redis))
  const [present] = await first.online()
  const absent = await first.add()
  const { commandId } = await first.send(absent, 'config')
  const second = new Bench(await startNode(t, redis))
  t.equal((await second.view(present)).online, true)
  t.equal((await (await second.listen(absent)).take()).json.commandId, commandId)
})

t.test('a node that was cut off from its feed catches up on commands and queued messages', async (t) => {
  const { redis, a, b, onA, onB } = await startPair(t)
  const [device, client] = await onA.online()
  const command = await onA.deliver(device, client, 'config')
  const waiting = b.ok('GET', `/commands/${command.commandId}?wait=60`)
  const [keeper, publisher] = [await resume(b, 'keeper'), await a.connect()]
  await keeper.subscribe(['log', 'end'])
  await onB.read(command)
  const admin = redisClient(t, redis.port)
  const readers = Array.from((await admin.client('LIST')).matchAll(/^id=(\d+) .* cmd=xread /gm), ([, id]) => Number(id))
  await admin.client('KILL', 'ID', Math.max(...readers))
  await Promise.all([answer(client, command, 'response', 'success'), publisher.publish('log', 'unheard')])
  t.equal((await waiting).status, 'completed')
  await untilHealthIs(b, 200)
  t.same(texts([await keeper.take('log'), ...(await allFrom([b], keeper))]), ['unheard'])
})
