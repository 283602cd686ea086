import t from 'tap'
import { mosquittoMissing, startMosquitto } from '../cli/mosquitto-support.js'
import { startTestServer } from '../support/server.js'

const COUNT = 21
const server = (await startTestServer(t)).useOneNode(t)

async function figuresOf(broker) {
  const client = await broker.watch('$SYS/broker/#', { qos: 0 })
  const messages = await client.takeMany(COUNT)
  await client.end()
  return Object.fromEntries(messages.map(({ topic, text }) => [topic.slice('$SYS/broker/'.length), text]))
}

t.test('the figures count what clients did, and are retained but not stored', async (t) => {
  const away = await server.watch('a/#', { clientId: 'away', clean: false })
  await away.end()
  const client = await server.watch('a/b')
  await client.publish('a/b', 'x'.repeat(100_000), { retain: true })
  await client.take()
  await client.unsubscribe('none')
  await server.clock.advance(10_000)
  const total = (field) => String(away.socket[field] + client.socket[field])
  const expected = {
    uptime: '10 seconds',
    ...{ 'clients/connected': '1', 'clients/disconnected': '1', 'clients/total': '2', 'clients/maximum': '2' },
    ...{ 'messages/received': '8', 'messages/sent': '7', 'subscriptions/count': '2', 'retained messages/count': '1' },
    ...{ 'publish/messages/received': '1', 'publish/messages/sent': '1', 'publish/messages/dropped': '0' },
    ...{ 'bytes/received': total('bytesWritten'), 'bytes/sent': total('bytesRead') },
    'load/messages/received/1min': (48 * (1 - Math.exp(-1 / 6))).toFixed(2),
  }
  t.has(await figuresOf(server), expected)

  await server.restart({ settings: { sysIntervalSeconds: 0 } })
  const watcher = await server.watch('$SYS/broker/#')
  await server.clock.advance(60_000)
  await watcher.sync()
  t.same(watcher.received, [])
})

t.test("each has the form of Mosquitto's", { skip: mosquittoMissing }, async (t) => {
  await server.restart({ settings: { sysIntervalSeconds: 10 } })
  const mosquitto = await startMosquitto(t, { 'mosquitto.conf': 'allow_anonymous true\nsys_interval 1' })
  const theirs = await mosquitto.watch('$SYS/broker/#', { qos: 0 })
  // 2.1 gives clients/maximum only once that is over 1.
  await mosquitto.connect()
  const formOf = (text) =>
    text
      .replace(/^\w+ version .*/, 'version')
      .replace(/^\d+/, 'n')
      .replace(/\d/g, 'd')
  for (const [name, text] of Object.entries(await figuresOf(server)))
    t.equal(formOf(text), formOf((await theirs.take(`$SYS/broker/${name}`)).text), name)
})
