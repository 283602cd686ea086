import t from 'tap'
import { ShellySimulator } from '../../../dist/platforms/shelly/simulator.js'
import { Garden, until } from '../../router/described/support.js'

const ID = 'shellypro2-a1'
const isAsked = (entries) => entries[0]?.model && entries[0].controls.switch0

async function adopted(t, name = ID) {
  const garden = await Garden.start(t)
  const shelly = await garden.simulate(ShellySimulator, name)
  await until(() => garden.discovered(), isAsked)
  const [{ id }] = (await garden.adopt()).devices
  await garden.shows(id, ({ state }) => state.cover0)
  return { garden, shelly, id }
}

t.test('a Shelly is asked what it is, keeps its client id, and confirms by its answer', async (t) => {
  const { garden, shelly, id } = await adopted(t)
  t.equal(id, ID)
  t.same(Object.keys((await garden.device(ID)).controls), ['switch0', 'switch1', 'cover0', 'cover0_position'])
  await shelly.stop()
  await garden.shows(ID, ({ online }) => !online)
  const command = await garden.send(ID, { switch0: false, switch1: 'on' })
  await shelly.start()
  t.match(await garden.ended(command), { status: 'completed', response: { confirmedBy: 'answer' } })
  await garden.shows(ID, ({ state }) => state.switch1 === true && state.switch0 === false)

  shelly.fault = 'Precondition failed: Overpower condition present'
  t.match(await garden.set(ID, { switch0: true }), {
    attempts: 1,
    failure: { code: 'device_error', message: shelly.fault },
  })
  shelly.fault = undefined
  t.match(await garden.set(ID, { id: 1 }, 'Switch.Toggle'), { response: { was_on: true, confirmedBy: 'answer' } })
  t.match(await garden.set(ID, {}, 'Kettle.Boil'), { failure: { message: 'No handler for Kettle.Boil' } })
  t.equal((await garden.refusal(ID, { id: 1, options: { retryCount: 1 } }, 'Switch.Toggle')).status, 400)
})

t.test('a notification of one field leaves the others, and the other channel', async (t) => {
  const { garden, shelly, id } = await adopted(t, 'farm/east/heaters')
  t.equal(id, 'heaters')
  shelly.notify('switch:0', { apower: 40, aenergy: { total: 7, by_minute: [1, 2, 3] } })
  shelly.send(
    'farm/east/heaters/status/switch:1',
    Object.assign(shelly.status['switch:1'], { output: true, apower: 50 }),
  )
  shelly.notify('switch:0', { aenergy: { minute_ts: 5 }, temperature: { tF: 100 } })
  await shelly.flush()
  t.match(await garden.device(id), {
    state: {
      switch0: false,
      switch1: true,
      'switch0.apower': 40,
      'switch1.apower': 50,
      'switch0.aenergy.total': 7,
      'switch0.temperature.tC': 38,
    },
    readings: { 'switch1.apower': { unit: 'W' }, 'switch0.aenergy.total': { unit: 'Wh' } },
  })
  const { series } = await garden.server.ok('GET', `/devices/${id}/telemetry?fields=switch0.apower,switch1.apower`)
  t.match(series, { 'switch0.apower': [{ max: 40 }], 'switch1.apower': [{ max: 50 }] })
})

t.test("a cover's answer is only its start", async (t) => {
  const { garden, shelly } = await adopted(t)
  const { clock } = garden.server
  t.match(
    await garden.set(ID, { cover0: 'closed' }),
    { payload: { cover0: 'close' }, response: { confirmedBy: 'report' } },
    'it is there already',
  )
  const open = await garden.send(ID, { cover0: 'open' })
  await garden.reaches(open, 'executing')
  await clock.advance(4000)
  t.match(await garden.ended(open), { status: 'completed', response: { confirmedBy: 'report' } })

  const blocked = await garden.send(ID, { cover0: 'close' })
  await garden.reaches(blocked, 'executing')
  shelly.notify('cover:0', { state: 'stopped', errors: ['obstruction'] })
  t.match(await garden.ended(blocked), { failure: { code: 'device_error', message: /"stopped"/ } })

  const half = await garden.send(ID, { cover0_position: 30 })
  await garden.reaches(half, 'acknowledged')
  t.match(await garden.set(ID, { cover0: 'stop' }), { response: { confirmedBy: 'answer' } })
  t.equal((await garden.read(half)).status, 'cancelled')
})

t.test('only its own answer counts, also after the timeout', async (t) => {
  const garden = await Garden.start(t)
  await garden.server.addDevice({ id: 'heater', dialect: 'shelly', topic: ID })
  const shelly = await garden.client()
  await shelly.publish(`${ID}/online`, 'true', { retain: true })
  const command = await garden.send('heater', { switch0: true, options: { retryCount: 0 } })
  await shelly.subscribe(`${ID}/rpc`)
  const { id, src, params } = (await shelly.takeMany(3))
    .map(({ json }) => json)
    .find(({ method }) => method === 'Switch.Set')
  t.same(params, { id: 0, on: true })
  await shelly.publish(`${src}/rpc`, { id: 'cmd_other:switch0', result: { was_on: false } })
  await garden.server.clock.advance(30_000)
  t.equal((await garden.ended(command)).failure.code, 'timeout')
  await shelly.publish(`${src}/rpc`, { id, result: { was_on: false } })
  t.match(await garden.read(command), { status: 'completed', failure: null })
})

t.test('what is merely online is not taken for a Shelly, and is not asked', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.client(['#'])
  for (const prefix of ['kettle', 'shellies/shelly1-A1B2C3', 'shellyplus1-b2'])
    await client.publish(`${prefix}/online`, 'true', { retain: true })
  t.match(await garden.discovered(), { length: 1, 0: { topic: 'shellyplus1-b2' } })
  t.same(
    client.received.filter(({ topic }) => topic.endsWith('/rpc')),
    [],
  )
  await client.publish('shellyplus1-b2/online', '', { retain: true })
  t.same(await garden.discovered(), [])
})

t.test('its own timer switches it back while the server is down', async (t) => {
  const garden = await Garden.start(t)
  const shelly = await garden.simulate(ShellySimulator, ID)
  await garden.adopt()
  await garden.server.clock.advance(5000)
  await garden.set(ID, { switch0: true, options: { for: 720 } })
  await garden.server.stop()
  await garden.server.clock.advance(719_000)
  t.equal(shelly.status['switch:0'].output, true)
  await garden.server.clock.advance(1000)
  t.equal(shelly.status['switch:0'].output, false)
})
