import t from 'tap'
import { HOUR, MINUTE, SECOND } from '../../../dist/common/clock.js'
import { Garden } from './support.js'

const readings = { soil: { topic: 'barn/valve', field: 'wet', scale: 10 } }

t.test('a buffered report is filed under its own time, and neither confirms, replaces nor fires', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const client = await garden.valve({ readings, timeField: 'ts' })
  const when = { topic: 'barn/valve', condition: { field: 'wet', operator: '>', value: 5 } }
  const { reactionId } = await server.ok('POST', '/reactions', {
    name: 'Wet',
    when,
    publish: { topic: 'a', payload: 'b' },
  })
  const now = server.clock.now()
  await client.publish('barn/valve', { ts: now, wet: 1, relay: { state: 'SHUT' } })
  const command = await garden.send('barn', { valve: true })
  await client.take('barn/valve/cmd')
  const old = [2 * HOUR, 10 * MINUTE].map((ago) => ({ ts: now - ago, values: { wet: 9, relay: { state: 'OPEN' } } }))
  await client.publish('barn/valve', old)
  t.strictSame((await garden.device('barn')).state, { soil: 10, valve: false })
  t.not((await garden.read(command)).status, 'completed')
  t.equal((await server.ok('GET', `/reactions/${reactionId}`)).fireCount, 0)
  const { soil } = (await server.ok('GET', '/devices/barn/telemetry?step=minute')).series
  t.strictSame(
    soil.map(({ time, mean }) => [now - Date.parse(time), mean]),
    [
      [2 * HOUR, 90],
      [10 * MINUTE, 90],
      [0, 10],
    ],
  )

  await client.publish('barn/valve', { ts: now + SECOND, wet: 6, relay: { state: 'OPEN' } })
  t.equal((await garden.ended(command)).status, 'completed')
  t.equal((await server.ok('GET', `/reactions/${reactionId}`)).fireCount, 1)
})

t.test('with no time field, each item of a list counts as new', async (t) => {
  const garden = await Garden.start(t)
  await (await garden.valve({ readings })).publish('barn/valve', [{ wet: 1 }, { wet: 3 }])
  t.strictSame((await garden.device('barn')).state, { soil: 30 })
  t.match((await garden.server.ok('GET', '/devices/barn/telemetry')).series.soil, [{ mean: 20, count: 2 }])
})
