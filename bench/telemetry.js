import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { processorTimeOf, scoped, startAll, startSignalbox } from './brokers.js'
import { cellsAgainstMosquitto, printTable, ROUNDS, whole } from './measure.js'
import { encodeSized } from './mqtt-client.js'
import { times } from './workloads.js'

/* Open loops, as a real fleet makes them: each device sends one small message at a time, at its own pace. */

const DEVICES = 1000
const SENSORS = 10
const STORM_DEVICES = 3000
const STORM_AT_ONCE = 200
const WARM_UP_MS = 2000
const MEASURE_MS = 2000
const READING = Buffer.from('{"temperature":21.5,"humidity":40,"battery":97,"linkquality":120}')

const WORKLOADS = {
  'QoS 0': { qos: 0 },
  'QoS 1': {},
  'QoS 1, while 200 subscriptions a second come and go': { visits: 200 },
  'QoS 1 to a persistent session': { clean: false },
  'QoS 1 retained': { retain: true },
  'QoS 0 retained': { qos: 0, retain: true },
  'QoS 1 in MQTT 5': { login: { protocolVersion: 5 } },
  'QoS 1 over TLS': { login: { isTls: true } },
  'QoS 1 at 500 a second': { rate: 500 },
  "QoS 1 as a device's telemetry, with state and history": { isKept: true },
}

/** Microseconds of processor time for each message. One application hears them all. */
export async function costOfTelemetry(scope, broker, options) {
  const { rate = 5000, qos = 1, retain, clean, visits = 0, login, isKept, measureMs = MEASURE_MS } = options
  const stem = `load/${randomUUID().slice(0, 5)}`
  const branchOf = (device) => (isKept ? `default/devices/d${device}/telemetry` : `${stem}/${device}`)
  const devices = []
  while (devices.length < DEVICES)
    devices.push(...(await times(100, (n) => broker.device(scope, devices.length + n, login))))
  const [application, visitor] = await times(2, (n) => broker.device(scope, DEVICES + n, { ...login, clean }))
  const topics = Array.from({ length: DEVICES * SENSORS }, (_, n) =>
    encodeSized(`${branchOf(n % DEVICES)}/sensor${Math.floor(n / DEVICES)}`),
  )
  const counts = { sent: 0, heard: 0, visits: 0 }
  await application.subscribe(isKept ? 'default/devices/+/telemetry/#' : `${stem}/#`, qos)
  application.onMessage = () => counts.heard++
  const start = performance.now()
  const timer = setInterval(() => {
    const seconds = (performance.now() - start) / 1000
    for (; counts.sent < seconds * rate; counts.sent++) {
      devices[counts.sent % DEVICES].publish(topics[counts.sent % topics.length], READING, qos, retain)
    }
    while (counts.visits < seconds * visits) visitor.visit(`load/visit/${counts.visits++}`)
  }, 1)
  await sleep(WARM_UP_MS)
  const before = { time: processorTimeOf(broker), heard: counts.heard }
  await sleep(measureMs)
  const cost = (processorTimeOf(broker) - before.time) / (counts.heard - before.heard)
  clearInterval(timer)
  for (let waits = 0; counts.heard < counts.sent; waits++) {
    if (waits === 500) throw new Error(`Only ${counts.heard} of ${counts.sent} messages arrived`)
    await sleep(20)
  }
  return cost
}

/** Devices a second, when all connect with a will and subscribe at once, as after a power cut. */
export async function rateOfConnecting(scope, broker) {
  const start = performance.now()
  let next = 0
  await times(STORM_AT_ONCE, async () => {
    for (let n = next++; n < STORM_DEVICES; n = next++) {
      const device = await broker.device(scope, n, { will: { topic: `load/${n}/status`, payload: 'offline', qos: 1 } })
      await device.subscribe(`load/${n}/set`, 1)
    }
  })
  return (STORM_DEVICES / (performance.now() - start)) * 1000
}

export async function telemetry(scope, { servers, only }) {
  const { brokers, heads } = await startAll(scope, servers, STORM_DEVICES)
  const rows = [heads]

  async function compare(name, best, measure) {
    if (!only.test(name)) return
    console.error(`${name}…`)
    rows.push([name, ...(await cellsAgainstMosquitto(brokers, best, measure))])
  }

  for (const [name, options] of Object.entries(WORKLOADS)) {
    await compare(name, Math.min, (inner, broker) => costOfTelemetry(inner, broker, options))
  }
  await compare('All connect at once, devices a second', Math.max, rateOfConnecting)
  console.log(`Microseconds of processor time a message, Redis's included. Medians of ${ROUNDS}.\n`)
  printTable(rows)
}

/** What telemetry history adds. Both servers are under load at once, and for a whole minute, so that one is stored. */
export async function history(_scope, { stores }) {
  const rows = [['Store', 'Messages a second', 'Without history', 'With history', 'Ratio']]
  for (const store of stores) {
    for (const rate of [2000, DEVICES / 60]) {
      const [without, withIt] = await scoped(async (scope) => {
        const start = (telemetryDays) =>
          startSignalbox(scope, { store, devices: DEVICES + 2, settings: { telemetryDays } })
        const brokers = [await start(0), await start(30)]
        return Promise.all(
          brokers.map((each) => costOfTelemetry(scope, each, { rate, isKept: true, measureMs: 60_000 })),
        )
      })
      rows.push([store, whole(rate), whole(without), whole(withIt), (withIt / without).toFixed(2)])
    }
  }
  console.log(`Microseconds of processor time a message from ${whole(DEVICES)} devices, Redis's included.\n`)
  printTable(rows)
}
