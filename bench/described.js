import { processorTimeOf, scoped, startSignalbox } from './brokers.js'
import { median, millis, printTable, ROUNDS, whole } from './measure.js'
import { slowestHealth } from './schedules.js'

const FLEETS = [50, 5000]
const REPORTS = 2500
const IN_FLIGHT = 50

const feature = (type, property, access, more) => ({ type, name: property, property, access, ...more })
const EXPOSES = [
  { type: 'switch', features: [feature('binary', 'state', 7, { value_on: 'ON', value_off: 'OFF' })] },
  ...['flow', 'battery', 'linkquality'].map((name) =>
    feature('numeric', name, 1, { unit: '%', description: 'x'.repeat(180) }),
  ),
]

async function measure(scope, store, count) {
  const server = await startSignalbox(scope, { store, devices: 0 })
  const gateway = await server.watch(['zigbee2mqtt/+/set'], { qos: 0 })
  const list = JSON.stringify(
    Array.from({ length: count }, (_each, index) => ({
      ieee_address: `0x${index}`,
      friendly_name: `valve-${index}`,
      definition: { exposes: EXPOSES },
    })),
  )
  const timed = async (work) => {
    const before = processorTimeOf(server)
    await work()
    return whole((processorTimeOf(server) - before) / 1000)
  }
  const say = (state) => gateway.publish('zigbee2mqtt/bridge/state', { state }, { retain: true })
  const announce = () => gateway.publish('zigbee2mqtt/bridge/devices', list, { retain: true })
  await say('online')
  const row = { store, devices: whole(count), 'list, MB': (list.length / 1e6).toFixed(1) }
  const slowest = await slowestHealth(server, async () => {
    row['announcing, ms'] = await timed(announce)
    row['adopting, ms'] = await timed(() => server.ok('POST', '/discovered/adopt', { all: true }))
    row['the same list again, ms'] = await timed(announce)
  })
  const costOfReports = async (reporting) => {
    const costs = []
    // The first round warms up.
    for (let round = 0; round <= ROUNDS; round++) {
      const before = processorTimeOf(server)
      for (let sent = 0; sent < REPORTS; sent += IN_FLIGHT) {
        const state = { state: 'ON', flow: sent + round, battery: 90, linkquality: 80 }
        const report = (_each, index) => gateway.publish(`zigbee2mqtt/valve-${(sent + index) % reporting}`, state)
        await Promise.all(Array.from({ length: IN_FLIGHT }, report))
      }
      costs.push((processorTimeOf(server) - before) / REPORTS)
    }
    return whole(median(costs.slice(1)))
  }
  return {
    ...{ ...row, 'slowest /health, ms': millis(slowest) },
    'a report from any of all, µs': await costOfReports(count),
    'from one of 50, µs': await costOfReports(50),
    'all offline, ms': await timed(() => say('offline')),
  }
}

/** The processor time that devices behind one Zigbee2MQTT connection cost, by their number. */
export async function described(_scope, { stores }) {
  const rows = []
  for (const store of stores)
    for (const count of FLEETS) rows.push(await scoped((scope) => measure(scope, store, count)))
  printTable([Object.keys(rows[0]), ...rows.map(Object.values)])
}
