import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { scoped, startSignalbox } from './brokers.js'
import { postMany } from './http-client.js'
import { median, millis, percentile, printTable, whole } from './measure.js'
import { obedientDevice, times } from './workloads.js'

const PENDING = Number(process.env.BENCH_PENDING ?? 1_000_000)
const RATE = 500
const SECONDS = 10
const BURST = 10_000
const DEVICES = 100
const GIVE_UP_MS = 60_000

/** Collects how late each command arrives, by the time in its payload. */
export function arrivals() {
  let wanted
  return {
    take({ dueAt }) {
      if (wanted?.late.push(Date.now() - dueAt) === wanted?.count) wanted?.resolve(wanted.late)
    },
    expect(count) {
      return new Promise((resolve, reject) => {
        wanted = { count, late: [], resolve }
        setTimeout(
          () => reject(new Error(`Only ${wanted.late.length} of ${count} commands arrived`)),
          GIVE_UP_MS,
        ).unref()
      })
    },
  }
}

/** The longest that /health takes while `work` runs. */
export async function slowestHealth(server, work) {
  const poller = new Worker(new URL('health-poller.js', import.meta.url), { workerData: { port: server.ports.http } })
  await once(poller, 'message')
  await work().finally(() => poller.postMessage('stop'))
  const [slowest] = await once(poller, 'message')
  return slowest
}

function addSchedules(server, count, timeOf) {
  return postMany(server.ports.http, '/schedules', count, (index) => ({
    schedule: { time: timeOf(index) },
    command: { deviceId: `d${index % DEVICES}`, type: 'config', payload: { dueAt: timeOf(index) } },
  }))
}

async function measure(scope, store) {
  const server = await startSignalbox(scope, { store, devices: DEVICES })
  const arrived = arrivals()
  const fillStart = Date.now()
  await addSchedules(server, PENDING, (index) => fillStart + 86_400_000 + index * 1000)
  // Far enough ahead for all of them to be stored first.
  const ahead = (count) => Date.now() + 1500 + Math.ceil((2 * count * filledIn) / PENDING)
  const filledIn = Date.now() - fillStart
  // Only now, since they send no pings.
  await times(DEVICES, (index) => obedientDevice(scope, server, index, arrived.take))

  const first = ahead(RATE * SECONDS)
  const steady = arrived.expect(RATE * SECONDS)
  await addSchedules(server, RATE * SECONDS, (index) => first + (index * 1000) / RATE)
  const late = await steady

  const instant = ahead(BURST)
  const burst = arrived.expect(BURST)
  await addSchedules(server, BURST, () => instant)
  const health = await slowestHealth(server, () => burst)
  return [
    store,
    `${Math.min(...late)} / ${median(late)} / ${percentile(late, 0.99)}`,
    whole(Math.max(...(await burst))),
    millis(health),
  ]
}

export async function schedules(_scope, { stores }) {
  const rows = [
    [
      'Store',
      `Lateness at ${RATE} a second: least / p50 / p99`,
      `Last of ${whole(BURST)} due at once`,
      'Slowest /health',
    ],
  ]
  for (const store of stores) rows.push(await scoped((scope) => measure(scope, store)))
  console.log(`Milliseconds until the device has the command, with ${whole(PENDING)} more schedules pending.\n`)
  printTable(rows)
}
