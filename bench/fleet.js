import { setTimeout as sleep } from 'node:timers/promises'
import { memoryOf, scoped } from './brokers.js'
import { mediansInTurn, printTable, whole } from './measure.js'
import { arrivals, slowestHealth } from './schedules.js'
import { obedientDevice, times } from './workloads.js'

export const FLEET = 10_000
const AT_ONCE = 250
const SETTLE_MS = 3000

/** Resolves with the arrivals of its commands, once the server has come to rest. */
export async function connectFleet(scope, server) {
  const arrived = arrivals()
  for (let first = 0; first < FLEET; first += AT_ONCE) {
    await times(AT_ONCE, (index) => obedientDevice(scope, server, first + index, arrived.take))
  }
  await sleep(SETTLE_MS)
  return arrived
}

async function measure(scope, { start }) {
  const idle = await scoped(async (inner) => {
    const empty = await start(inner, 0)
    await empty.crashAndRestart()
    await sleep(SETTLE_MS)
    return memoryOf(empty).resident
  })
  const server = await start(scope, FLEET)
  const arrived = await connectFleet(scope, server)
  const connected = memoryOf(server).resident

  const batch = arrived.expect(FLEET)
  const health = await slowestHealth(server, async () => {
    const order = { group: 'all', type: 'config', payload: { dueAt: Date.now() } }
    const { batchId } = await server.ok('POST', '/devices/batch/commands', order)
    while (!(await server.ok('GET', `/batches/${batchId}`)).done) await sleep(100)
  })
  return [idle, connected, Math.max(...(await batch)), health]
}

/** Needs an open-file limit above the size of the fleet. */
export async function fleet(_scope, { servers }) {
  const rows = [
    [
      '',
      'MB idle',
      `MB with ${whole(FLEET)} connected`,
      'Batch to all: ms until the last has it',
      'Slowest /health, ms',
    ],
  ]
  const medians = await mediansInTurn(servers, (each) => scoped((scope) => measure(scope, each)))
  for (const [at, figures] of medians.entries()) rows.push([servers[at].name, ...figures.map(whole)])
  printTable(rows)
}
