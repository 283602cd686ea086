import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { processorTimeOf, scoped } from './brokers.js'
import { mediansInTurn, printTable, whole } from './measure.js'
import { addSchedules, arrivals } from './schedules.js'
import { obedientDevice, times } from './workloads.js'

const BACKLOG = 10_000
const [RUNS, RUNS_APART_MS] = [20, 100]

/** A receiver holds its first calls until a backlog has built up, and then answers all at once. */
export async function drain(scope, server) {
  let [calls, held, onDrained] = [0, [], () => {}]
  const receiver = createServer((request, response) => {
    const answer = () => response.end(() => ++calls === BACKLOG && onDrained())
    request.resume().on('end', () => held?.push(answer) ?? answer())
  })
  await once(receiver.listen(0, '127.0.0.1'), 'listening')
  scope.teardown(() => receiver.close().closeAllConnections())
  const webhook = { url: `http://127.0.0.1:${receiver.address().port}/` }
  const { reactionId } = await server.ok('POST', '/reactions', { name: 'Log', when: { topic: 'load/log' }, webhook })
  scope.teardown(() => server.ok('DELETE', `/reactions/${reactionId}`))
  const arrived = arrivals()
  await obedientDevice(scope, server, 0, arrived.take)
  const client = await server.connect()
  for (let sent = 0; sent < BACKLOG; sent += 200) await times(200, (n) => client.publish('load/log', { n }))

  const [late, startAt] = [arrived.expect(RUNS), Date.now() + 1000]
  await addSchedules(server, RUNS, (index) => startAt + (index + 1) * RUNS_APART_MS, 1)
  await sleep(startAt - Date.now())
  const [before, startedAt] = [processorTimeOf(server), performance.now()]
  await new Promise((resolve) => {
    onDrained = resolve
    for (const answer of held) answer()
    held = undefined
  })
  const rate = (BACKLOG / (performance.now() - startedAt)) * 1000
  return [rate, (processorTimeOf(server) - before) / BACKLOG, Math.max(...(await late))]
}

export async function webhooks(_scope, { servers }) {
  const measure = ({ start }) => scoped(async (scope) => drain(scope, await start(scope, 1)))
  const medians = await mediansInTurn(servers, measure)
  printTable([
    ['', `Calls a second, of a backlog of ${whole(BACKLOG)}`, 'µs a call', 'Latest schedule meanwhile, ms'],
    ...medians.map((figures, at) => [servers[at].name, ...figures.map(whole)]),
  ])
}
