import { startMosquittos, startScript } from './brokers.js'
import { cellsAgainstMosquitto, printTable } from './measure.js'
import { costOfTelemetry, rateOfConnecting } from './telemetry.js'
import { runOnce } from './throughput.js'
import { requestAndReply, trackedCommands } from './workloads.js'

async function rateOfCommands(_scope, broker) {
  return (await runOnce(broker.ports?.http ? trackedCommands : requestAndReply, broker)).rate
}

/** Commands come last, since the bare server forwards nothing after its first. */
const WORKLOADS = [
  ['QoS 0, µs a message', Math.min, (scope, broker) => costOfTelemetry(scope, broker, { qos: 0 })],
  ['QoS 1, µs a message', Math.min, (scope, broker) => costOfTelemetry(scope, broker, {})],
  ['All connect at once, devices a second', Math.max, rateOfConnecting],
  ['Requests and replies a second; for bare Node, commands over HTTP', Math.max, rateOfCommands],
]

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
  printTable(rows)
}
