import t from 'tap'
import { TasmotaSimulator } from '../../../dist/platforms/tasmota/simulator.js'
import { Garden } from '../../router/described/support.js'

const CONFIG = {
  dn: 'Tasmota',
  hn: 'host-1',
  mac: 'A4CF12D7E3B0',
  md: 'Generic',
  t: 'vent',
  ft: '%prefix%/%topic%/',
  rl: [1],
}
const announce = (client, more) =>
  client.publish('tasmota/discovery/A4CF12D7E3B0/config', { ...CONFIG, ...more }, { retain: true })

t.test('a relay board is found, adopted with its true state, and switched', async (t) => {
  const garden = await Garden.start(t)
  const pump = await garden.simulate(TasmotaSimulator, 'pump')
  pump.relays[1] = true
  t.match(await garden.discovered(), [{ dialect: 'tasmota', topic: 'pump', model: 'Sonoff Dual R3', deviceId: null }])
  t.match(await garden.adopt({ groups: ['garden'] }), { created: 1, devices: [{ id: 'pump', groups: ['garden'] }] })
  t.match(await garden.shows('pump', ({ state }) => state.ENERGY), {
    online: true,
    state: { power1: false, power2: true, POWER1: undefined, DS18B20: { Temperature: 14 } },
    controls: { power2: { type: 'switch', label: 'Relay 2', commandTopic: 'cmnd/pump/POWER2' } },
    readings: { 'DS18B20.Temperature': { unit: '°C' }, 'ENERGY.Power.1': { unit: 'W' } },
  })
  t.match(await garden.set('pump', { power1: 'on', POWER2: 0 }), {
    status: 'completed',
    response: { confirmedBy: 'report' },
  })
  t.same(pump.relays, [true, false])
  t.match(await garden.refusal('pump', { power3: true }), {
    status: 400,
    message: /pump has "power1" \(on or off\), "power2"/,
  })
  await pump.stop()
  await garden.shows('pump', ({ online }) => !online)
})

t.test('FullTopic, renamed states, answers by name and a lone relay make no difference', async (t) => {
  const garden = await Garden.start(t)
  const options = { relays: 1, fullTopic: 'farm/%topic%/east/%prefix%/', words: ['AUS', 'AN'], answersByName: true }
  const lamp = await garden.simulate(TasmotaSimulator, 'lamp', options)
  await garden.adopt()
  t.equal((await garden.set('lamp', { power1: true })).status, 'completed')
  t.ok(lamp.received.some(({ topic, text }) => `${topic} ${text}` === 'farm/lamp/east/cmnd/POWER1 AN'))
  t.match(await garden.device('lamp'), {
    topic: 'farm/lamp/east/%prefix%',
    state: { power1: true },
    problems: { length: 0 },
  })

  const client = await garden.client()
  await announce(client, { ft: '%hostname%/%id%//%prefix%', tp: ['in', 'out', 'news'], onln: 'Da', ofln: 'Weg' })
  await client.publish('host-1/A4CF12D7E3B0/news/LWT', 'Da', { retain: true })
  await garden.adopt()
  t.match(await garden.device('vent'), {
    name: null,
    online: true,
    controls: { power1: { commandTopic: 'host-1/A4CF12D7E3B0/in/POWER1' } },
  })
})

t.test('a locked relay answers with its old state, which confirms nothing', async (t) => {
  const garden = await Garden.start(t)
  const pump = await garden.simulate(TasmotaSimulator, 'pump')
  await garden.adopt()
  pump.isLocked = true
  const command = await garden.send('pump', { power1: true, options: { retryCount: 0 } })
  await pump.receives(({ text }) => text === 'ON')
  pump.isLocked = false
  pump.switch(2, true)
  await pump.flush()
  await garden.server.clock.advance(30_000)
  t.match(await garden.ended(command), { failure: { code: 'timeout', message: /power1, which reported "OFF"/ } })
})

t.test('one that announces nothing is described by its reports', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const client = await garden.client(['cmnd/pump/+'])
  await server.addDevice({ id: 'pump', dialect: 'tasmota', topic: 'pump' })
  await client.publish('tele/pump/LWT', 'Online', { retain: true })
  const [first, missing] = [await garden.send('pump', { power1: true }), await garden.send('pump', { power7: true })]
  await client.takeMany(2)
  await client.publish('stat/pump/POWER', 'ON')
  await client.publish('stat/pump/RESULT', { Command: 'Error' })
  t.equal((await garden.read(first)).status, 'completed')
  t.match(await garden.read(missing), {
    failure: { code: 'device_error', message: 'The device answered {"Command":"Error"}' },
  })
  await client.publish('tele/pump/STATE', { UptimeSec: 5, POWER1: 'ON', POWER2: 'OFF', Dimmer: 40 })
  const { controls, state } = await garden.device('pump')
  t.same(Object.keys(controls), ['power1', 'power2', 'dimmer'])
  t.same(state, { UptimeSec: 5, power1: true, power2: false, dimmer: 40 })
  t.equal((await garden.refusal('pump', { power7: true })).status, 400)

  await announce(client, { t: 'pump', rl: [1, 1, 1] })
  t.same(Object.keys((await garden.device('pump')).controls), ['power1', 'power2', 'power3'])
  t.match(await garden.discovered(), [{ deviceId: 'pump' }])
  t.match(await server.request('POST', '/devices', { id: 'twin', dialect: 'tasmota', topic: 'pump' }), { status: 409 })
  t.match(
    (await server.request('POST', '/devices', { id: 'x', dialect: 'tasmota' })).body.error.message,
    /"topic" is required/,
  )
})

t.test('a command that was made for another dialect does not pass through as one of its own', async (t) => {
  const garden = await Garden.start(t)
  const pump = await garden.simulate(TasmotaSimulator, 'pump')
  await garden.server.addDevice('pump')
  const command = await garden.send('pump', {}, 'reset')
  await garden.server.ok('PATCH', '/devices/pump', { dialect: 'tasmota', topic: 'pump' })
  t.match(await garden.ended(command), { status: 'cancelled', attempts: 0 })
  await garden.shows('pump', ({ online, state }) => online && state.power2 === false)
  t.notOk(pump.received.some(({ topic }) => topic.endsWith('reset')))
})

t.test('a device that logs in as itself cannot announce its way to more rights', async (t) => {
  const garden = await Garden.start(t)
  await announce(await garden.client())
  await garden.adopt()
  const itself = await garden.server.connect({ as: await garden.server.ok('POST', '/devices/vent/token', {}) })
  t.same(
    await itself.subscribe(['cmnd/vent/#', 'cmnd/tasmotas/#', 'cmnd/DVES_D7E3B0_fb/#', 'cmnd/#'], 0),
    [0, 0, 0, 0x80],
  )
  await announce(itself, { ft: '%prefix%', tp: ['cmnd/vent', 'cmnd/door', 'tele/vent'], rl: [] })
  t.equal((await garden.device('vent')).topic, 'vent')
  await announce(itself, { rl: [1, 1] })
  t.ok((await garden.device('vent')).controls.power2)
})

t.test("a shutter's relays are not offered, and it is confirmed once it has arrived", async (t) => {
  const garden = await Garden.start(t)
  const vent = await garden.client(['cmnd/vent/ShutterPosition1', 'cmnd/vent/ShutterStop1'])
  await vent.publish('tele/vent/LWT', 'Online', { retain: true })
  await announce(vent, { rl: [3, 3, 2, 0], lt_st: 5 })
  await garden.adopt()
  const { controls, unsupported } = await garden.device('vent')
  t.same(Object.keys(controls), ['power3', 'shutter1', 'shutter1_stop', 'dimmer', 'ct'])
  t.match(unsupported, [{ name: 'color' }])
  const travel = async (...positions) => {
    for (const Position of positions)
      await vent.publish('stat/vent/RESULT', { Shutter1: { Position, Direction: 1, Target: 80 } })
  }
  const command = await garden.send('vent', { shutter1: 80 })
  await vent.take()
  await travel(0, 7)
  t.equal((await garden.read(command)).status, 'executing')
  await travel(80)
  t.equal((await garden.read(command)).status, 'completed')

  const back = await garden.send('vent', { shutter1: 0 })
  await vent.take()
  await travel(80, 70)
  await garden.set('vent', { shutter1_stop: true })
  t.equal((await garden.read(back)).status, 'cancelled')
})

t.test("Tasmota's own commands pass through, and a toggle is never repeated", async (t) => {
  const garden = await Garden.start(t)
  const pump = await garden.simulate(TasmotaSimulator, 'pump')
  await garden.adopt()
  await garden.server.ok('PATCH', '/workspace/config/command-retry', { defaultPolicy: { maxRetries: 3 } })
  const toggled = await garden.set('pump', { value: 'TOGGLE' }, 'Power2')
  t.match(toggled, { response: { POWER2: 'ON', confirmedBy: 'answer' }, options: { retry: undefined } })
  t.match(await garden.set('pump', { value: 10 }, 'Status'), {
    response: { StatusSNS: Object },
    options: { retry: { count: 3 } },
  })
  t.match(await garden.set('pump', {}, 'Frobnicate'), { failure: { code: 'device_error', message: /Unknown/ } })
  t.match(await garden.set('pump', { value: 'Power1 on; Delay 5' }, 'Backlog'), {
    status: 'completed',
    response: { confirmedBy: 'none' },
  })
  t.match(await garden.refusal('pump', { on: true }, 'Power'), { status: 400, message: /as "value"/ })
  t.same(pump.relays, [false, true])
})

t.test("the replies to the server's own questions answer no other command", async (t) => {
  const garden = await Garden.start(t)
  const vent = await garden.client(['cmnd/vent/+'])
  await vent.publish('tele/vent/LWT', 'Online', { retain: true })
  await announce(vent)
  await garden.adopt()
  const state = { Time: '2027-03-01T12:00:00', UptimeSec: 60, POWER: 'OFF' }
  const sensors = { StatusSNS: { Time: state.Time } }
  for (const [type, value, other, answer] of [
    ['Power', 'ON', state, { POWER: 'ON' }],
    ['Time', '', state, { Time: '2027-03-01T12:00:01' }],
    ['Status', 5, sensors, { StatusNET: { Hostname: 'vent' } }],
    ['State', '', sensors, state],
    ['Status', 8, state, sensors],
  ]) {
    const command = await garden.send('vent', { value }, type)
    await garden.reaches(command, 'delivered')
    for (const body of [other, answer]) await vent.publish('stat/vent/RESULT', body)
    t.same((await garden.ended(command)).response, { ...answer, confirmedBy: 'answer' }, `${type} ${value}`)
  }
})

t.test('a device that was adopted before it first connected is asked for its state', async (t) => {
  const garden = await Garden.start(t)
  // As an import of retained messages leaves it.
  await (await garden.client()).publish('tele/pump/LWT', 'Online', { retain: true })
  await garden.server.addDevice({ id: 'pump', dialect: 'tasmota', topic: 'pump' })
  const pump = await garden.simulate(TasmotaSimulator, 'pump', { announces: false })
  pump.relays[1] = true
  await garden.server.clock.advance(3000)
  t.has((await garden.shows('pump', ({ state }) => 'power2' in state)).state, { power1: false, power2: true })
})
