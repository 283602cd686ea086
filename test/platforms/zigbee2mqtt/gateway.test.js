import t from 'tap'
import { GatewaySimulator } from '../../../dist/platforms/zigbee2mqtt/simulator.js'
import { Garden } from '../../router/described/support.js'

const VALVE = 'bed-3-valve'
const binary = (property, more) => ({
  type: 'binary',
  name: 'state',
  property,
  access: 7,
  value_on: 'ON',
  value_off: 'OFF',
  ...more,
})

async function adopted(t, base = 'zigbee2mqtt') {
  const garden = await Garden.start(t)
  const gateway = await garden.simulate(GatewaySimulator, base)
  await garden.adopt()
  for (const id of [VALVE, 'shed-lamp']) await garden.shows(id, ({ state }) => 'state' in state)
  return { garden, gateway, valve: gateway.devices[0] }
}

const sets = ({ received }) => received.filter(({ topic }) => topic.endsWith('/set'))

t.test('devices behind a gateway with its own base topic are adopted and set', async (t) => {
  const { garden, gateway } = await adopted(t, 'farm/zigbee')
  t.match(await garden.device(VALVE), {
    ...{ name: 'Bed 3/valve', topic: 'farm/zigbee/Bed 3/valve', model: 'SWV', online: true },
    ...{ state: { state: false, battery: 92 }, readings: { flow: { unit: 'm³/h' } } },
  })
  t.equal((await garden.discovered()).length, 3, 'the coordinator is no device')
  t.match(await garden.set('shed-lamp', { state: true, brightness: '120' }), { response: { confirmedBy: 'report' } })
  t.same(sets(gateway), [{ topic: 'farm/zigbee/Shed lamp/set', text: '{"state":"ON","brightness":120}' }])
  t.equal(
    (await garden.set('shed-lamp', { state: true, brightness: 90 })).status,
    'completed',
    'one value is as it was',
  )
  t.equal((await garden.set('shed-lamp', { state: true })).status, 'completed', 'all are')
  t.match(await garden.refusal('shed-lamp', { brightness: 255 }), { status: 400, message: /from 0 up to 254/ })

  gateway.send('farm/zigbee/Bed 3/valve/availability', { state: 'offline' }, true)
  await gateway.flush()
  t.same(
    (await garden.server.ok('GET', '/devices?online=false')).map(({ id }) => id),
    [VALVE],
  )
  await gateway.stop()
  await garden.shows('shed-lamp', ({ online }) => !online)
})

t.test('a cached state confirms nothing, and an error in the log fails the command', async (t) => {
  const { garden, gateway, valve } = await adopted(t)
  gateway.isDeaf = true
  const shut = await garden.send(VALVE, { state: false })
  await garden.reaches(shut, 'delivered')
  gateway.publish(valve, { battery: 91 })
  await gateway.flush()
  t.equal((await garden.read(shut)).status, 'delivered', 'a report of the battery only repeats the state')
  gateway.isDeaf = false
  valve.isOutOfReach = true
  await garden.server.clock.advance(30_000)
  t.match(await garden.ended(shut), {
    attempts: 2,
    failure: { code: 'device_error', message: /'Bed 3\/valve' failed: .*timed out/ },
  })
  t.match((await garden.device(VALVE)).problems, [{ code: 'gateway_error' }])

  valve.isOutOfReach = false
  await garden.set(VALVE, { state: true })
  await gateway.stop()
  await garden.shows(VALVE, ({ online }) => !online)
  const afterCrash = await garden.send(VALVE, { state: false })
  valve.state.state = 'OFF'
  await gateway.start()
  t.match(await garden.read(afterCrash), { status: 'queued' }, 'nor does the old cache that it sends as it starts')
  await garden.server.clock.advance(3000)
  t.match(await garden.ended(afterCrash), { status: 'completed', attempts: 1 })
})

t.test(
  'a device follows its renaming, also when two swap their names, and keeps what the user has overridden',
  async (t) => {
    const { garden, gateway, valve } = await adopted(t)
    const lamp = gateway.devices[1]
    const { controls } = await garden.device('shed-lamp')
    await garden.server.ok('PATCH', '/devices/shed-lamp', {
      controls: { ...controls, brightness: { ...controls.brightness, max: 100 } },
    })
    ;[valve.name, lamp.name] = [lamp.name, valve.name]
    valve.exposes.push(binary('auto_close', { name: 'auto_close' }))
    gateway.announce()
    await gateway.flush()
    t.match(await garden.device('shed-lamp'), {
      ...{
        topic: 'zigbee2mqtt/Bed 3/valve',
        online: true,
        overrides: { controls: { brightness: { max: 100 }, state: undefined } },
      },
      controls: { brightness: { max: 100, commandTopic: 'zigbee2mqtt/Bed 3/valve/set' } },
    })
    t.equal((await garden.set(VALVE, { auto_close: true })).status, 'completed')
    t.equal(valve.state.auto_close, 'ON')

    gateway.devices.length = 0
    gateway.announce()
    gateway.send('zigbee2mqtt/bridge/devices', '', true)
    await gateway.flush()
    t.same(Object.keys((await garden.device(VALVE)).controls), ['state', 'auto_close'], 'an empty list deletes nothing')
  },
)

t.test('a device follows its gateway to a new base topic', async (t) => {
  const { garden, gateway } = await adopted(t)
  await gateway.stop()
  const moved = await garden.client(['z2m/+/set'])
  const { body } = await garden.server.request('GET', '/retained?filter=zigbee2mqtt/bridge/devices')
  await moved.publish('z2m/bridge/state', { state: 'online' }, { retain: true })
  await moved.publish('z2m/bridge/devices', body[0].payload, { retain: true })
  const { topic, controls } = await garden.shows('shed-lamp', ({ online }) => online)
  t.same(
    [topic, Object.keys(controls), controls.state.commandTopic],
    ['z2m/Shed lamp', ['state', 'brightness'], 'z2m/Shed lamp/set'],
  )
  t.equal((await garden.discovered()).length, 3)
})

t.test('endpoints are controls of their own, and what takes several values is named', async (t) => {
  const garden = await Garden.start(t)
  const gateway = await garden.client(['zigbee2mqtt/+/set'])
  const exposes = [
    ...['l1', 'l2'].map((endpoint) => ({
      type: 'switch',
      endpoint,
      features: [binary(`state_${endpoint}`, { label: 'State', endpoint })],
    })),
    { type: 'enum', name: 'effect', property: 'effect', access: 2, values: ['blink'] },
    { type: 'composite', name: 'timer', property: 'timer', access: 7, features: [] },
    { type: 'enum', name: 'empty', property: 'empty', access: 3, values: [] },
  ]
  await gateway.publish('zigbee2mqtt/bridge/state', 'online', { retain: true })
  await gateway.publish('zigbee2mqtt/bridge/devices', [
    { ieee_address: '0x01', friendly_name: 'Тепли́ца', definition: { exposes } },
    { friendly_name: 7 },
    null,
  ])
  const [{ id }] = (await garden.adopt()).devices
  t.match(await garden.device(id), {
    id: 'zigbee2mqtt-0x01',
    controls: { state_l2: { label: 'State l2' } },
    unsupported: [{ name: 'timer' }, { name: 'empty' }],
  })
  const command = await garden.send(id, { state_l2: true })
  t.same((await gateway.take()).json, { state_l2: 'ON' })
  await gateway.publish('zigbee2mqtt/Тепли́ца', { state_l1: 'ON', state_l2: 'OFF' })
  t.equal((await garden.read(command)).status, 'delivered')
  await gateway.publish('zigbee2mqtt/bridge/logging', {
    level: 'error',
    message: "z2m: Publish 'set' 'state' to 'Тепли́ца' failed: 'Error'",
  })
  t.equal((await garden.read(command)).status, 'failed')
  t.match(await garden.set(id, { effect: 'blink' }), { response: { confirmedBy: 'none' } })
})

t.test('5,000 devices in a list of over 5 MB are adopted, and go offline together', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const gateway = await garden.client(['zigbee2mqtt/+/set'])
  const list = Array.from({ length: 5000 }, (_each, index) => ({
    ...{ ieee_address: `0x${String(index).padStart(16, '0')}`, friendly_name: `valve-${index}` },
    definition: { description: 'x'.repeat(900), exposes: [{ type: 'switch', features: [binary('state')] }] },
  }))
  t.ok(JSON.stringify(list).length > 5 * 1024 * 1024)
  await gateway.publish('zigbee2mqtt/bridge/state', { state: 'online' }, { retain: true })
  await gateway.publish('zigbee2mqtt/bridge/devices', list, { retain: true })
  t.equal((await garden.adopt()).created, 5000)
  const online = async () => (await server.request('GET', '/devices?online=true&limit=1')).headers['x-total-count']
  t.equal(await online(), '5000')
  const command = await garden.send('valve-4321', { state: true })
  t.equal((await gateway.take()).topic, 'zigbee2mqtt/valve-4321/set')
  await gateway.publish('zigbee2mqtt/valve-4321', { state: 'ON' })
  t.equal((await garden.read(command)).status, 'completed')
  await gateway.publish('zigbee2mqtt/bridge/state', { state: 'offline' }, { retain: true })
  t.equal(await online(), '0')
})

t.test('its own timer switches it back while the server is down', async (t) => {
  const garden = await Garden.start(t)
  const gateway = await garden.simulate(GatewaySimulator, 'zigbee2mqtt')
  const valve = gateway.devices.find(({ state }) => 'flow' in state)
  const { id } = (await garden.adopt()).devices.find(({ name }) => name === valve.name)
  await garden.server.clock.advance(5000)
  await garden.set(id, { state: true, options: { for: 720 } })
  await gateway.receives(({ text }) => text.includes('on_time'))
  await garden.server.stop()
  await garden.server.clock.advance(719_000)
  t.equal(valve.state.state, 'ON')
  await garden.server.clock.advance(1000)
  t.equal(valve.state.state, 'OFF')
})
