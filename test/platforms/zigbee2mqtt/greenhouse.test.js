import { readFileSync } from 'node:fs'
import t from 'tap'
import { MINUTE } from '../../../dist/common/clock.js'
import { GatewaySimulator } from '../../../dist/platforms/zigbee2mqtt/simulator.js'
import { until } from '../../router/commands/bench.js'
import { Garden } from '../../router/described/support.js'
import { signalbox } from '../../setup/support.js'
import { startReceiver } from '../../support/receiver.js'

const file = readFileSync(new URL('../../../examples/greenhouse.yaml', import.meta.url))

t.test('the example waters at sunrise unless the soil is wet, and tells a phone of frost', async (t) => {
  const garden = await Garden.start(t)
  const { server } = garden
  const phone = await startReceiver(t)
  const env = { NTFY_URL: `${phone.url}/greenhouse` }
  t.match((await signalbox(server, 'apply setup.yaml', { file, env })).out, /Added 9,/)
  const gateway = await garden.simulate(GatewaySimulator, 'zigbee2mqtt')
  await garden.shows('bed-3-valve', ({ state }) => 'state' in state)
  t.match((await signalbox(server, 'apply setup.yaml', { file })).out, /^The stored secrets stay.*\nNothing to change/)

  const [valve, , soil] = gateway.devices
  const reads = async (readings) => {
    gateway.publish(soil, readings)
    await garden.shows('bed-3-soil', ({ state }) => Object.keys(readings).every((key) => state[key] === readings[key]))
  }
  const morningWith = async (moisture) => {
    const [{ scheduleId, nextRunAt }] = await server.ok('GET', '/schedules')
    server.clock.jump(Date.parse(nextRunAt) - server.clock.now() - MINUTE)
    await reads({ soil_moisture: moisture })
    await server.clock.advance(MINUTE)
    return (await server.ok('GET', `/schedules/${scheduleId}/runs`))[0]
  }
  const valveIs = (wanted) =>
    until(
      () => valve.state.state,
      (state) => state === wanted,
    )
  t.match(await morningWith(60), { outcome: 'skipped', dueAt: /^2027-03-02T05:5/ })
  t.match(await morningWith(30), { outcome: 'ran' })
  await valveIs('ON')
  await garden.shows('bed-3-valve', ({ state }) => state.state)
  await server.clock.advance(12 * MINUTE)
  await valveIs('OFF')

  await reads({ temperature: 1 })
  // A reading shows before it has been judged, and the wait for more alerts counts from this one.
  await until(
    () => server.ok('GET', '/alerts'),
    (alerts) => alerts.some(({ title }) => title === 'Frost'),
  )
  for (const ms of [0, MINUTE, 0]) await server.clock.advance(ms)
  t.match(JSON.stringify(await until(() => phone.calls[0], Boolean)), 'Frost')
})
