import t from 'tap'
import { JournaledBackend } from '../../dist/persistence/embedded/journaled-backend.js'
import { startReceiver } from '../support/receiver.js'
import { startTestServer } from '../support/server.js'
import { HOT, startReactions } from './reactions-support.js'

const COUNT = 120

const { write } = JournaledBackend.prototype
let flushes = 0
JournaledBackend.prototype.write = function (...args) {
  flushes++
  return write.apply(this, args)
}

const settings = { commandRate: 0, maxOpenCommands: 1000, maxQueuedMessages: 150 }
const { server, add, shows } = await startReactions(t, () => startTestServer(t, { settings }))
const receiver = await startReceiver(t)
await server.addDevice('fan')
const sensor = await server.connect()

/** Sends them all at once, and gives the number of flushes until the last is acknowledged. */
async function burst(topic, messages) {
  const before = flushes
  for (const message of messages.slice(0, -1)) sensor.fire(topic, message, { qos: 0 })
  await sensor.publish(topic, messages.at(-1))
  return flushes - before
}

const flapping = (count) => Array.from({ length: count }, (_, index) => ({ temperature: index % 2 ? 70 : 80 }))

for (const [name, action] of Object.entries({
  command: { command: { deviceId: 'fan', type: 'spin', payload: {} } },
  retained: { publish: { topic: 'alarm', payload: 'hot', retain: true } },
  shadow: { publish: { topic: '$aws/things/fan/shadow/update', payload: { state: { desired: { on: true } } } } },
  webhook: { webhook: { url: `${receiver.url}/hot` } },
})) {
  t.test(`firings share flushes: ${name}`, async (t) => {
    const plain = await add({ topic: `plain/${name}` }, action)
    const crossing = await add({ topic: `crossing/${name}`, condition: HOT }, action)
    for (const [reaction, fireCount] of [
      [plain, COUNT],
      [crossing, COUNT / 2],
    ]) {
      const count = await burst(reaction.when.topic, flapping(COUNT))
      t.ok(count < COUNT / 4, `${count} flushes for ${fireCount} firings`)
      t.match(await shows(reaction, (shown) => shown.fireCount >= fireCount), { fireCount })
    }
  })
}

t.test('reactions that undo each other fire in the order of their messages', async (t) => {
  const lamp = await server.watch('lamp')
  const say = (payload) => ({ publish: { topic: 'lamp', payload } })
  const heard = async (count) => (await lamp.takeMany(count)).map(({ text }) => text)
  await add({ topic: 'room', condition: HOT }, say('on'))
  await add({ topic: 'room', condition: { ...HOT, operator: '<=' } }, say('off'))
  const messages = flapping(451)
  await burst('room', messages)
  t.same(
    await heard(451),
    messages.map(({ temperature }) => (temperature > 75 ? 'on' : 'off')),
  )
})

t.test('a burst fires once within a cooldown, and queues no more calls than may wait', async (t) => {
  const cooling = await add({ topic: 'flood' }, { cooldown: 60, publish: { topic: 'alarm', payload: 'wet' } })
  const calling = await add({ topic: 'flood' }, { webhook: { url: `${receiver.url}/flood` } })
  await burst('flood', flapping(400))
  t.match(await shows(calling, ({ lastFailure }) => lastFailure), {
    fireCount: 150,
    lastFailure: { code: 'too_large' },
  })
  t.match(await shows(cooling, ({ fireCount }) => fireCount > 0), { fireCount: 1 })
})
