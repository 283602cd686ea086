import { processorTimeOf, scoped, startSignalbox } from './brokers.js'
import { postMany } from './http-client.js'
import { median, printTable, ROUNDS, whole } from './measure.js'

const [DEVICES, RULES, IN_FLIGHT] = [10_000, 100, 50]
const warm = { field: 'temperature', operator: '>', value: 90 }

/** Each makes the rule of one number. Every device is in one of as many groups as there are rules. */
const CASES = {
  'no rule': undefined,
  '100 on every device, about other fields': (n) => ({ when: { ...warm, field: `other${n}` } }),
  'one on its field, and 99 on other fields': (n) => ({ when: { ...warm, field: n ? `other${n}` : warm.field } }),
  '100 on its field, one for each group': (n) => ({ group: `group${n}`, when: warm }),
  '100 on silence, one for each group': (n) => ({ group: `group${n}`, when: { silent: true }, for: 3600 }),
  'no rule, again': undefined,
}

async function measure(scope, store) {
  const server = await startSignalbox(scope, { store, devices: 0 })
  await postMany(server.ports.http, '/devices', DEVICES, (n) => ({ id: `d${n}`, groups: [`group${n % RULES}`] }))
  const gateway = await server.connect()
  const costOfReadings = async () => {
    const before = processorTimeOf(server)
    for (let sent = 0; sent < DEVICES; sent += IN_FLIGHT) {
      const reading = { temperature: 20 + Math.random(), humidity: 50, battery: 90 }
      const report = (_each, n) => gateway.publish(`default/devices/d${sent + n}/telemetry/all`, reading)
      await Promise.all(Array.from({ length: IN_FLIGHT }, report))
    }
    return (processorTimeOf(server) - before) / DEVICES
  }
  const rows = []
  await costOfReadings()
  for (const [name, ruleOf] of Object.entries(CASES)) {
    const rules = []
    const before = processorTimeOf(server)
    for (let n = 0; ruleOf && n < RULES; n++)
      rules.push(await server.ok('POST', '/alert-rules', { name: `Rule ${n}`, ...ruleOf(n) }))
    // It warms up, and lets the new rules' first look at the devices end.
    await costOfReadings()
    const setUp = processorTimeOf(server) - before
    const costs = []
    for (let round = 0; round < ROUNDS; round++) costs.push(await costOfReadings())
    rows.push([
      store,
      name,
      whole(median(costs)),
      ruleOf ? whole((setUp - median(costs) * DEVICES) / RULES / 1000) : '',
    ])
    for (const { ruleId } of rules) await server.ok('DELETE', `/alert-rules/${ruleId}`)
  }
  return rows
}

/** The processor time of a reading at QoS 1 with 10,000 devices, by the alert rules that there are. */
export async function alerts(_scope, { stores }) {
  const rows = []
  for (const store of stores) rows.push(...(await scoped((scope) => measure(scope, store))))
  printTable([['store', 'rules', 'a reading, µs', 'saving a rule, ms'], ...rows])
}
