import { scoped, startMosquittos, startScript } from './brokers.js'
import { connectFleet, FLEET } from './fleet.js'
import { openHttp } from './http-client.js'
import { cellsAgainstMosquitto, mediansInTurn, printTable, whole } from './measure.js'
import { costOfTelemetry, rateOfConnecting } from './telemetry.js'
import { runOnce } from './throughput.js'
import { flow, requestAndReply, trackedCommands } from './workloads.js'

const cost = (options) => (scope, broker) => costOfTelemetry(scope, broker, options)
const rate = (startFor) => async (_scope, broker) => (await runOnce(startFor(broker), broker)).rate

/** Connecting comes first, since stock Aedes goes through all its retained messages at each SUBSCRIBE. */
const WORKLOADS = [
  ['All connect at once, devices a second', Math.max, rateOfConnecting],
  ['QoS 0, µs a message', Math.min, cost({ qos: 0 })],
  ['QoS 1', Math.min, cost({})],
  ['QoS 1 to a persistent session', Math.min, cost({ clean: false })],
  ['QoS 1 retained', Math.min, cost({ retain: true })],
  ['QoS 0 retained', Math.min, cost({ qos: 0, retain: true })],
  ["QoS 1 as a device's telemetry", Math.min, cost({ isKept: true })],
  ['Bursts to persistent sessions, messages a second', Math.max, rate(() => flow({ qos: 1, clean: false }))],
  [
    'Requests and replies a second; for bare Node, commands over HTTP',
    Math.max,
    rate(({ ports }) => (ports?.http ? trackedCommands : requestAndReply)),
  ],
]

async function timeOfBatch(scope) {
  const server = await startScript(scope, 'bare-server.js')
  const batch = (await connectFleet(scope, server)).expect(FLEET)
  const http = await openHttp(server.ports.http)
  await http.request(
    'POST',
    '/devices/batch/commands',
    JSON.stringify({ type: 'config', payload: { dueAt: Date.now() } }),
  )
  http.close()
  return [Math.max(...(await batch))]
}

/** How near to Mosquitto any Node program can come on this machine, and how near Aedes comes by itself. */
export async function floor(scope, { only }) {
  const mosquittos = await startMosquittos(scope)
  const brokers = [
    ...mosquittos,
    await startScript(scope, 'bare-server.js'),
    await startScript(scope, 'stock-aedes.js'),
  ]
  const rows = [['Workload', `Mosquitto ${mosquittos[0].version}`, 'Bare Node', 'Ratio', 'Stock Aedes', 'Ratio']]
  for (const [name, best, measure] of WORKLOADS.filter(([name]) => only.test(name))) {
    rows.push([name, ...(await cellsAgainstMosquitto(brokers, best, measure))])
  }
  const name = `A batch to ${whole(FLEET)} devices, ms until the last has it`
  if (only.test(name)) {
    const [[ms]] = await mediansInTurn([undefined], () => scoped(timeOfBatch))
    rows.push([name, '', whole(ms), '', '', ''])
  }
  printTable(rows)
}
