import { randomUUID } from 'node:crypto'
import { Redis } from 'ioredis'
import { Network } from '../faults/partition/network.js'
import { Bench } from '../router/commands/bench.js'
import { FakeClock } from '../support/fake-clock.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

export const PRESENCE = '$aws/events/presence/+'

/** One shadow's deltas. A wildcard would bring those of a biot device's `environmentData` too. */
export const deltasOf = ({ id }, name) => ({ filter: `$aws/things/${id}/shadow/name/${name}/update/delta` })

/** Skips the whole file without Redis. */
export function needRedis(t) {
  if (!redisMissing) return
  t.plan(0, redisMissing)
  process.exit(0)
}

export function startNode(t, redis, clock = new FakeClock(), settings = {}) {
  return startTestServer(t, { clock, settings: { redisUrl: redis.url, cluster: true, ...settings } })
}

/** Two nodes on one clock, each with a bench. `a` is the leader. Add devices through `onA` only, as it numbers them. */
export async function startPair(t) {
  const redis = await startRedis(t, { args: ['--appendfsync', 'no'] })
  const clock = new FakeClock()
  const a = await startNode(t, redis, clock)
  await clock.advance(1000)
  const b = await startNode(t, redis, clock)
  return { redis, clock, a, b, onA: new Bench(a), onB: new Bench(b) }
}

/**
 * Nodes by their names, which reach Redis through a network that can be cut. The first leads. `optionsFor` gives a node's
 * own settings, and by how much its clock is `aheadMs`.
 */
export async function startCuttable(t, names, optionsFor = () => ({})) {
  const users = names.flatMap((name) => ['--user', name, 'on', '>secret', '~*', '&*', '+@all'])
  const redis = await startRedis(t, { args: ['--appendonly', 'no', ...users] })
  const network = new Network()
  const proxy = await network.addProxy(t, 'redis')
  proxy.pointAt(redis.port)
  const clock = new FakeClock()
  const nodes = {}
  for (const name of names) {
    const { settings, aheadMs = 0 } = optionsFor(name)
    const own = {
      now: () => clock.now() + aheadMs,
      after: (ms, callback) => clock.after(ms, callback),
      everySecond: (tick) => clock.everySecond(tick),
    }
    const redisUrl = `redis://${name}:secret@127.0.0.1:${proxy.port}`
    nodes[name] = await startTestServer(t, { clock: own, settings: { redisUrl, cluster: true, ...settings } })
    await clock.advance(1000)
  }
  const cut = (name, manner) => network.cut(manner, (from) => from === name)
  return { ...nodes, redis, network, clock, cut }
}

/** Resolves once the nodes have acted on each other's news, and on what that has set off. */
export async function inStep(...nodes) {
  for (const node of [...nodes, ...nodes]) await node.addUser(randomUUID(), 'operator')
}

/** All that `client` has been sent, once a last message from each node has arrived. It must subscribe to `end`. */
export async function allFrom(nodes, client) {
  for (const node of nodes) {
    const publisher = await node.connect()
    const mark = randomUUID()
    await publisher.publish('end', mark)
    while ((await client.take('end')).text !== mark);
    await publisher.end()
  }
  return client.received.splice(0)
}

/** Holds a Redis as the running nodes of another release do. The release of format 1 has the claim `cluster`. */
export async function holdAs(t, url, claim) {
  const [redis, listener] = [new Redis(url), new Redis(url)]
  t.teardown(() => [redis, listener].map((client) => client.disconnect()))
  listener.on('message', (_channel, asker) => redis.publish(`signalbox:claim:${asker}`, 'alive'))
  await listener.subscribe(`signalbox:claim:${claim === 'cluster' ? 'cluster:0' : claim}`)
  await redis.set('signalbox:owner', claim)
  return { freeze: () => listener.removeAllListeners('message'), owner: () => redis.get('signalbox:owner') }
}
