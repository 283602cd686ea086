import { setTimeout as sleep } from 'node:timers/promises'
import { memoryOf, scoped, startSignalbox } from './brokers.js'
import { openHttp } from './http-client.js'
import { Meter, median, millis, printTable, whole } from './measure.js'
import { runOnce } from './throughput.js'
import { trackedCommands } from './workloads.js'

const SIZES = [100_000, 1_000_000]
const PAGES = {
  "A device's history": '/devices/d0/commands/history',
  'By type and status': '/commands?type=config&status=completed',
  'Audit by actor and action': '/audit?actor=admin&action=command.send',
}
const NARROW_PAGE = '/commands?status=completed'
const NARROW_RULE = { allowed: true, devices: ['d1', 'd2', 'd3', 'd4', 'd5'] }
const SOAK_MINUTES = 10
/** A hundred devices that each rest so long make nearly a thousand commands a second. */
const SOAK_PAUSE_MS = 100

async function storedCommands(server) {
  return Number((await server.request('GET', '/commands?limit=1')).headers['x-total-count'])
}

async function medianOf(count, measure) {
  const values = []
  while (values.length < count) values.push(await measure())
  return median(values)
}

async function timed(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

async function pageTime(server, path, token) {
  const http = await openHttp(server.ports.http, token)
  const ms = await medianOf(100, () => timed(() => http.request('GET', path)))
  http.close()
  return ms
}

async function measureAt(server, size, narrowUser) {
  const missing = size - (await storedCommands(server))
  await scoped(async (scope) => {
    const meter = new Meter()
    await trackedCommands(scope, server, meter)
    while (meter.count < missing) await sleep(100)
    meter.isRunning = false
  })
  const startUp = await medianOf(3, () => server.kill().then(() => timed(() => server.start())))
  const pages = []
  for (const path of Object.values(PAGES)) pages.push(await pageTime(server, path))
  pages.push(await pageTime(server, NARROW_PAGE, narrowUser.token))
  const rate = await medianOf(3, async () => (await runOnce(trackedCommands, server)).rate)
  return [server.store, whole(size), whole(rate), ...pages.map(millis), whole(startUp)]
}

export async function growth(_scope, { stores }) {
  const rows = [
    [
      'Store',
      'Stored commands',
      'Commands a second',
      ...Object.keys(PAGES).map((name) => `${name}, ms`),
      'By status for a narrow role, ms',
      'Start-up, ms',
    ],
  ]
  for (const store of stores) {
    await scoped(async (scope) => {
      const server = await startSignalbox(scope, { store, devices: 100 })
      await server.ok('PATCH', '/workspace/roles/narrow/permissions', { commands: { config: NARROW_RULE } })
      const narrowUser = await server.ok('POST', '/users', { name: 'narrow', role: 'narrow' })
      for (const size of SIZES) rows.push(await measureAt(server, size, narrowUser))
    })
  }
  printTable(rows)
}

/** The stores run side by side, since this measures no speed. */
export async function soak(scope, { stores }) {
  const measure = async (store) => {
    const server = await startSignalbox(scope, { store, devices: 100 })
    let count = 0
    // Keeps no latencies, of which there would be many.
    const meter = { isRunning: true, done: () => count++ }
    await trackedCommands(scope, server, meter, () => sleep(SOAK_PAUSE_MS))
    const samples = []
    while (samples.length < SOAK_MINUTES) samples.push(await sleep(60_000).then(() => memoryOf(server)))
    meter.isRunning = false
    return [store, whole(count), ...['own', 'resident'].map((kind) => samples.map((sample) => sample[kind]).join(', '))]
  }
  printTable([
    ['Store', 'Commands', 'Own MB, each minute', 'With mapped files'],
    ...(await Promise.all(stores.map(measure))),
  ])
}
