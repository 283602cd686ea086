import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { range, together } from './support.js'

const server = await startTestServer(t, { settings: { maxSubscriptions: 4, maxUnsentBytes: 1024 * 1024 } })

t.test('a run of pings lets other clients be served in between', async (t) => {
  const [pinger, other] = [await server.connect(), await server.connect()]
  pinger.socket.write(Buffer.alloc(2 * 5000, Buffer.from([0xc0, 0])))
  await pinger.next('pingresp')
  await other.publish('between', 'x')
  t.ok(pinger.packets.length < 4000)
  await pinger.drop()
})

t.test('subscriptions that wait for their retained messages count as unsent', async (t) => {
  const events = await server.watch('$aws/events/presence/disconnected/hoarder')
  const client = await server.watch('hoard', { clientId: 'hoarder', autoAck: false })
  const publisher = await server.connect()
  for (const topic of ['a', 'b']) await publisher.publish(topic, 'x', { retain: true })
  await Promise.all(range(1001).map(() => publisher.publish('hoard', 'x')))
  together(client, () => {
    for (const messageId of range(1000, 1)) {
      client.send({ cmd: 'subscribe', messageId, subscriptions: ['a', 'b'].map((topic) => ({ topic, qos: 1 })) })
    }
  })
  t.equal((await events.take()).json.disconnectReason, 'THROTTLED')
})

t.test('a long or deep filter counts as several subscriptions', async (t) => {
  const client = await server.connect()
  const [long, deep] = ['x'.repeat(513), '/'.repeat(16)]
  t.strictSame(await client.subscribe([long, deep, 'short']), [1, 128, 1])
  t.strictSame(await client.subscribe([long, 'more']), [1, 128])
  await client.unsubscribe(long)
  t.strictSame(await client.subscribe([deep, 'more', 'most']), [1, 1, 128])
})

t.test('a shutdown does not wait for a login that is being slowed', async (t) => {
  const guess = () => server.tryConnect({ username: 'guesser', password: 'wrong' })
  for (const _ of range(5)) await guess()
  // Lets the log take more refusals.
  await server.clock.advance(MINUTE)
  const guesses = Promise.allSettled(range(4).map(guess))
  await server.log.seen(/Slowing logins/)
  await server.stop()
  await guesses
  t.ok(server.log.lines.some(({ msg }) => /closed before its credential had been checked/.test(msg)))
})
