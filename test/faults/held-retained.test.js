import t from 'tap'
import { StoreFull } from '../../dist/persistence/backend.js'
import { JournaledBackend } from '../../dist/persistence/embedded/journaled-backend.js'
import { startCuttable } from '../cluster/support.js'
import { until } from '../router/commands/bench.js'
import { redisMissing as skip } from '../support/redis.js'
import { startTestServer } from '../support/server.js'
import { untilHealthIs } from './outage.js'

/* Retained messages at QoS 0, which wait in memory through an outage. */

const HELD = { qos: 0, retain: true }
const topicsOn = async (server) => (await server.ok('GET', '/retained')).map(({ topic }) => topic)

/** Leaves the message in a flush that gets no answer, and that is not stored. */
async function loseFlushOf(client, topic, node, { network, cut }) {
  const isSent = network.cutAt(`retained/${topic}`, 'hold', node)
  client.fire(topic, 'on', HELD)
  await isSent
  cut(node, 'reset')
}

t.test('on a full disk they can be listed and cleared, with the stored ones that they replace', async (t) => {
  const server = await startTestServer(t)
  const client = await server.watch('lamp', { qos: 0 })
  await client.publish('lamp', 'off', { retain: true })
  const { prototype } = JournaledBackend
  const { write, writeLazily } = prototype
  t.teardown(() => Object.assign(prototype, { write, writeLazily }))
  prototype.writeLazily = () => undefined
  prototype.write = function (commits, useReserve) {
    return useReserve ? write.call(this, commits, true) : Promise.reject(new StoreFull('No space left on device'))
  }
  await untilHealthIs(server, 503)
  client.fire('lamp', 'on', HELD)
  while ((await client.take('lamp')).text !== 'on');

  t.same(await topicsOn(server), ['lamp'])
  await server.ok('DELETE', '/retained?filter=lamp')
  t.same(await topicsOn(server), [])
})

t.test('one whose flush was lost does not come back after the will that clears it', { skip }, async (t) => {
  const cuttable = await startCuttable(t, ['a'], () => ({ settings: { cluster: false } }))
  const { a, network } = cuttable
  const other = await a.connect()
  const device = await a.connect({ will: { topic: 'status', payload: Buffer.alloc(0), retain: true, qos: 0 } })
  await loseFlushOf(device, 'status', 'a', cuttable)
  await untilHealthIs(a, 503)
  other.fire('witness', 'on', HELD)
  await device.drop()
  await until(
    () => a.request('GET', '/metrics'),
    ({ body }) => /^signalbox_connections\S* 1$/m.test(body),
  )
  network.heal()
  await untilHealthIs(a, 200)
  t.same(await topicsOn(a), ['witness'])
})

t.test('one whose flush was lost is dropped if its node is given up', { skip }, async (t) => {
  const cuttable = await startCuttable(t, ['a', 'b'], () => ({ settings: { nodeTimeoutSeconds: 2 } }))
  const { a, b, network } = cuttable
  await loseFlushOf(await b.connect(), 'door', 'b', cuttable)
  await a.log.seen(/Another node has left/)
  network.heal()
  await b.log.seen(/has joined again/)
  await untilHealthIs(b, 200)
  t.same(await topicsOn(b), [])
  await b.log.seen(/Dropped the retained QoS 0 messages/)
})
