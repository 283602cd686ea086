import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { scoped } from './brokers.js'
import { postMany } from './http-client.js'
import { median, mediansInTurn, millis, percentile, printTable, whole } from './measure.js'
import { obedientDevice, times } from './workloads.js'

const PENDING = Number(process.env.BENCH_PENDING ?? 20_000)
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

export function addSchedules(server, count, timeOf, devices = DEVICES) {
  return postMany(server.ports.http, '/schedules', count, (index) => ({
    schedule: { time: timeOf(index) },
    command: { deviceId: `d${index % devices}`, type: 'config', payload: { dueAt: timeOf(index) } },
  }))
}

async function measure(scope, { start }) {
  const server = await start(scope, DEVICES)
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
  return [Math.min(...late), median(late), percentile(late, 0.99), Math.max(...(await burst)), health]
}

export async function schedules(_scope, { servers }) {
  const rows = [
    ['', `Lateness at ${RATE} a second: least / p50 / p99`, `Last of ${whole(BURST)} due at once`, 'Slowest /health'],
  ]
  const medians = await mediansInTurn(servers, (each) => scoped((scope) => measure(scope, each)))
  for (const [at, [least, middle, high, last, health]] of medians.entries())
    rows.push([servers[at].name, `${least} / ${middle} / ${high}`, whole(last), millis(health)])
  console.log(`Milliseconds until the device has the command, with ${whole(PENDING)} more schedules pending.\n`)
  printTable(rows)
}
