import { cpus, totalmem } from 'node:os'
import { parseArgs } from 'node:util'
import { alerts } from './alerts.js'
import { scoped, serversOn } from './brokers.js'
import { cluster } from './cluster.js'
import { described } from './described.js'
import { disk, packing } from './disk.js'
import { fleet } from './fleet.js'
import { floor } from './floor.js'
import { growth, soak } from './long-runs.js'
import { schedules } from './schedules.js'
import { storm } from './storm.js'
import { history, telemetry } from './telemetry.js'
import { throughput } from './throughput.js'
import { webhooks } from './webhooks.js'

const SECTIONS = {
  telemetry,
  throughput,
  schedules,
  fleet,
  storm,
  webhooks,
  floor,
  history,
  disk,
  packing,
  described,
  alerts,
  cluster,
  growth,
  soak,
}
const USAGE = `npm run bench -- [${Object.keys(SECTIONS).join(' | ')}]… [--store embedded | redis] [--only <part of a workload's name>]`

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { store: { type: 'string' }, only: { type: 'string' } },
})
const names =
  positionals.length > 0 ? positionals : ['telemetry', 'throughput', 'schedules', 'fleet', 'storm', 'webhooks']
if (names.some((name) => !Object.hasOwn(SECTIONS, name)) || !['embedded', 'redis', undefined].includes(values.store)) {
  console.error(`Usage: ${USAGE}`)
  process.exit(1)
}

console.log(`${cpus().length} × ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}\n`)
const stores = values.store ? [values.store] : ['embedded', 'redis']
const options = {
  stores,
  servers: serversOn(stores),
  only: new RegExp(values.only ?? '', 'i'),
}
for (const name of names) await scoped((scope) => SECTIONS[name](scope, options))
