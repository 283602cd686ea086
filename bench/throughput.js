import { scoped, startAll } from './brokers.js'
import { Meter, median, millis, printTable, ROUNDS, readingsInTurn, whole } from './measure.js'
import { flow, MOST_CLIENTS, requestAndReply, shadowUpdates, trackedCommands } from './workloads.js'

const REQUEST_AND_REPLY = 'Request and reply'

/** `against` names Mosquitto's workload, where it cannot run this one. */
const WORKLOADS = [
  { name: 'QoS 0 pairs', start: flow({ qos: 0 }) },
  { name: 'QoS 1 pairs', start: flow({ qos: 1 }) },
  { name: 'Fan-out 1:200', start: flow({ pairs: 1, fan: 200, window: 10 }) },
  { name: 'QoS 1 to persistent sessions', start: flow({ qos: 1, clean: false }) },
  { name: 'A lone QoS 1 message', start: flow({ qos: 1, pairs: 1, window: 1 }) },
  { name: REQUEST_AND_REPLY, start: requestAndReply },
  { name: 'Shadow updates', start: shadowUpdates, against: REQUEST_AND_REPLY },
  { name: 'Tracked commands', start: trackedCommands, against: REQUEST_AND_REPLY },
]

export function runOnce(start, broker, ms) {
  return scoped(async (scope) => {
    const meter = new Meter()
    await start(scope, broker, meter)
    return meter.read(ms)
  })
}

function medians(readings) {
  return Object.fromEntries(['rate', 'p50', 'p99'].map((key) => [key, median(readings.map((reading) => reading[key]))]))
}

const shown = ({ rate, p50, p99 }) => `${whole(rate)} (${millis(p50)} / ${millis(p99)})`

export async function throughput(scope, { servers, only }) {
  const { brokers, heads } = await startAll(scope, servers, MOST_CLIENTS)
  const rows = [heads]
  for (const { name, start, against } of WORKLOADS.filter((workload) => only.test(workload.name))) {
    console.error(`${name}…`)
    const theirs = WORKLOADS.find((workload) => workload.name === (against ?? name)).start
    const readings = await readingsInTurn(brokers, (_scope, broker) => runOnce(broker.isPeer ? theirs : start, broker))
    const [first, second, ...ours] = readings.map(medians)
    const best = first.rate > second.rate ? first : second
    rows.push([
      name,
      shown(best),
      ...ours.flatMap((reading) => [shown(reading), `${(reading.rate / best.rate).toFixed(2)} ×`]),
    ])
  }
  console.log(`A second, with p50 / p99 latency in ms. Medians of ${ROUNDS}.\n`)
  printTable(rows)
}
