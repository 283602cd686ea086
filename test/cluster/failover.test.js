import t from 'tap'
import { connectRedis } from '../../dist/persistence/redis/connection.js'
import { range, resume, texts } from '../broker/support.js'
import { Bench, until } from '../router/commands/bench.js'
import { startRedis } from '../support/redis.js'
import { redisClient, startSentinelSet } from './sentinel.js'
import { allFrom, needRedis, startNode } from './support.js'
import { obey, startProcesses, startTraffic, timeUntil } from './traffic.js'

needRedis(t)

t.test('when the master is killed under load, both nodes go on with the replica that Sentinel promotes', async (t) => {
  const set = await startSentinelSet(t)
  const [[a, b]] = await Promise.all([startProcesses(t, set.url), set.ready()])
  const [onA, onB] = [new Bench(a), new Bench(b)]
  const [idle, ...devices] = await Promise.all(range(3).map(() => onA.add()))
  const bystander = await obey(a, idle)
  const nodes = [b, a]
  const clients = await Promise.all(devices.map((device, n) => obey(nodes[n], device)))
  const keeper = await resume(b, 'keeper')
  await keeper.subscribe(['log', 'end'])
  await keeper.end()
  const publisher = await a.connect()
  // Some of so many hear of the failover just while they ask for the master.
  const spares = await Promise.all(range(20).map(() => connectRedis(set.url, a.log)))
  t.teardown(() => spares.map((spare) => spare.disconnect()))
  const traffic = startTraffic(t, [
    () => onA.send(devices[0], 'config'),
    () => onB.send(devices[1], 'config'),
    (n) => publisher.publish('log', String(n)).then(() => n),
  ])
  const [viaA, viaB, logged] = traffic.acknowledged
  await timeUntil(performance.now(), () => viaA.length >= 30)
  const [safeCommands, safeMessages] = [[...viaA, ...viaB], [...logged]]
  await set.replicated()

  const killedAt = performance.now()
  await set.master.stop()
  await Promise.all([a, b].map(({ log }) => log.seen(/cannot be written/)))
  t.equal((await a.request('POST', `/devices/${idle.id}/commands/config`, {})).status, 503)
  const early = [...viaA, ...viaB]
  const bothTake = (more) => {
    const counts = [viaA.length, viaB.length]
    return timeUntil(killedAt, () => viaA.length >= counts[0] + more && viaB.length >= counts[1] + more)
  }
  t.pass(`both nodes took commands again after ${await bothTake(1)} ms`)
  await set.switched()
  await bothTake(3)
  await traffic.stop()
  await t.resolves(
    timeUntil(killedAt, () => spares.every(({ status }) => status === 'ready')),
    'every connection is back',
  )

  t.equal((await onB.run(idle, 'config')).status, 'completed', 'commands cross nodes again')
  t.notOk(bystander.isClosed, 'an idle device stayed connected')
  // One whose answer could not be stored was disconnected, to make it send that again.
  for (const [n, client] of clients.entries()) if (client.isClosed) await obey(nodes[n], devices[n])
  const found = []
  for (const command of [...viaA, ...viaB]) {
    if ((await b.request('GET', `/commands/${command.commandId}`)).status === 404) continue
    found.push(command)
    await until(
      () => onB.statusOf(command),
      (status) => ['delivered', 'completed'].includes(status),
    )
  }
  const lost = [...viaA, ...viaB].filter((command) => !found.includes(command))
  t.same(
    lost.filter((command) => safeCommands.includes(command) || !early.includes(command)),
    [],
    `only commands that the replica did not have can be lost, and ${lost.length} of ${found.length + lost.length} were`,
  )
  const kept = texts(await allFrom([a, b], await resume(b, 'keeper'))).map(Number)
  t.same(kept.slice(0, safeMessages.length), safeMessages)
})

t.test('after Redis has lost its last writes, both nodes go by what it has', async (t) => {
  const redis = await startRedis(t, { args: ['--appendonly', 'no'] })
  const a = await startNode(t, redis)
  const b = await startNode(t, redis, a.clock)
  const [onA, onB] = [new Bench(a), new Bench(b)]
  const [[leaver, leaving], comer, revoked] = [await onA.online(), await onA.add(), await onA.add()]
  await redisClient(t, redis.port).save()
  await leaving.end()
  const coming = await a.connect({ as: comer })
  const command = await onA.send(leaver, 'config')
  await a.ok('DELETE', `/devices/${revoked.id}`)
  await redis.stop()
  await redis.start()

  await coming.closed
  for (const bench of [onA, onB]) {
    const status = async (path) => (await bench.server.request('GET', path)).status
    await until(
      () => status(`/devices/${revoked.id}`),
      (code) => code === 200,
    )
    await until(
      () => status(`/commands/${command.commandId}`),
      (code) => code === 404,
    )
    await until(
      () => status('/health'),
      (code) => code === 200,
    )
    for (const device of [leaver, comer]) await bench.shows(device, ({ online }) => !online)
  }
  const client = await onB.listen(leaver)
  const { commandId } = await onA.send(leaver, 'config')
  t.equal((await client.take()).json.commandId, commandId, 'the lost command is not sent')
  await t.resolves(b.connect({ as: revoked }), 'a lost revocation has to be made again')
})
