import { startBareServer, startMosquittos } from './brokers.js'
import { printTable, whole } from './measure.js'
import { costOfTelemetry, mediansInTurn, rateOfConnecting } from './telemetry.js'
import { runOnce } from './throughput.js'
import { requestAndReply, trackedCommands } from './workloads.js'

async function rateOfCommands(_scope, broker) {
  return (await runOnce(broker.version ? requestAndReply : trackedCommands, broker)).rate
}

/** Commands come last, since the bare server forwards nothing after its first. */
const WORKLOADS = [
  ['QoS 0, µs a message', Math.min, (scope, broker) => costOfTelemetry(scope, broker, { qos: 0 })],
  ['QoS 1, µs a message', Math.min, (scope, broker) => costOfTelemetry(scope, broker, {})],
  ['All connect at once, devices a second', Math.max, rateOfConnecting],
  ["Commands over HTTP a second, against Mosquitto's request and reply", Math.max, rateOfCommands],
]

/** How near to Mosquitto any Node program can come on this machine. */
export async function floor(scope) {
  const mosquittos = await startMosquittos(scope)
  const brokers = [...mosquittos, await startBareServer(scope)]
  const rows = [['Workload', `Mosquitto ${mosquittos[0].version}`, 'Bare Node', 'Ratio']]
  for (const [name, best, measure] of WORKLOADS) {
    const [first, second, bare] = await mediansInTurn(brokers, measure)
    rows.push([name, whole(best(first, second)), whole(bare), (bare / best(first, second)).toFixed(2)])
  }
  printTable(rows)
}
