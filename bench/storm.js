import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { scoped } from './brokers.js'
import { mediansInTurn, millis, printTable, whole } from './measure.js'
import { times } from './workloads.js'

const FLEET = 5000

/** All dial at once, as when a network comes back. One that is turned away tries again. */
async function measure(scope, { start }) {
  // One thread plays all the devices, and can take longer to get round to one than a login may last.
  const server = await start(scope, FLEET + 1, { loginTimeoutSeconds: 120 })
  const poller = new Worker(new URL('echo-poller.js', import.meta.url), { workerData: server.loginOf(FLEET) })
  await once(poller, 'message')
  let retries = 0
  const startedAt = performance.now()
  await times(FLEET, async (index) => {
    while (!(await server.device(scope, index, { isTls: true }).catch(() => undefined))) retries++
  })
  const allMs = performance.now() - startedAt
  poller.postMessage('stop')
  const [slowest] = await once(poller, 'message')
  await poller.terminate()
  return [slowest, allMs, retries]
}

/** A connected client's slowest round trip while a fleet connects over TLS. */
export async function storm(_scope, { servers }) {
  const medians = await mediansInTurn(servers, (each) => scoped((scope) => measure(scope, each)))
  printTable([
    ['', 'Slowest round trip, ms', `Until all ${whole(FLEET)} are in, ms`, 'Attempts that failed'],
    ...medians.map(([slowest, allMs, retries], at) => [servers[at].name, millis(slowest), whole(allMs), retries]),
  ])
}
