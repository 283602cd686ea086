import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { DAY, HOUR, MINUTE, SECOND } from '../dist/common/clock.js'
import { timeKey } from '../dist/common/ids.js'
import { EmbeddedBackend } from '../dist/persistence/embedded/embedded-backend.js'
import { under } from '../dist/persistence/keys.js'
import { HistoryRecords } from '../dist/router/telemetry/history-records.js'
import { Recorder } from '../dist/router/telemetry/recorder.js'
import { seededRandom } from '../test/faults/random.js'
import { FakeClock } from '../test/support/fake-clock.js'
import { testRuntime } from '../test/support/runtime.js'
import { startTestServer } from '../test/support/server.js'
import { scoped } from './brokers.js'
import { printTable, whole } from './measure.js'
import { encodeSized, LoadClient } from './mqtt-client.js'

/* What the embedded store writes. The server runs in this process on an injected clock, so that an hour takes a minute. */

const TOKEN = 'bench-device-token'
const PERIOD_MS = 10 * SECOND
const HEALTH_MS = 30 * SECOND
const MINUTES_KEPT_DAYS = 30
const SENSOR = { temperature: [21.5, 1], humidity: [40, 0], battery: [97, 0], linkquality: [120, 0] }
const KINDS = ['temperature', 'voltage_phase', 'current_phase', 'active_power', 'relative_humidity']
const METER = Object.fromEntries(Array.from({ length: 20 }, (_, n) => [`${KINDS[n % 5]}_${n}`, [20 + 10 * n, 2]]))

const writtenBytes = () => Number(/^write_bytes: (\d+)/m.exec(readFileSync('/proc/self/io', 'utf8'))[1])
const mainThreadSeconds = () =>
  Number.parseInt(readFileSync(`/proc/self/task/${process.pid}/schedstat`, 'utf8'), 10) / 1e9

/** Each field starts at its value, and wanders by up to `stride` of its last decimal with each reading. */
function sensor(fields, stride, random) {
  const values = Object.entries(fields).map(([name, [value, decimals]]) => [
    name,
    value * 10 ** decimals,
    10 ** decimals,
  ])
  return () => {
    const reading = {}
    for (const value of values) {
      value[1] += random.below(2 * stride + 1) - stride
      reading[value[0]] = value[1] / value[2]
    }
    return reading
  }
}

let steppedMs = 0

/** Its timers fire only as it is moved, however long that takes. */
class SteppedClock extends FakeClock {
  #timers = new Set()
  #skipped = 0

  now() {
    return super.now() + this.#skipped
  }

  after(ms, callback) {
    // The server's start and stop wait for these.
    if (!this.isStepping) return super.after(ms, callback)
    const timer = { at: this.now() + ms, callback }
    this.#timers.add(timer)
    return () => this.#timers.delete(timer)
  }

  /** Ticks only when a second is full. */
  async step(ms) {
    this.#skipped += ms
    steppedMs += ms
    for (const timer of this.#timers) if (timer.at <= this.now() && this.#timers.delete(timer)) timer.callback()
    await nextTurn()
    if (this.#skipped < SECOND) return
    const skipped = this.#skipped
    this.#skipped = 0
    await this.advance(skipped)
  }
}

/** Each message is stored before the next is sent, since in life they are too far apart to share a write. */
async function sendFor(ms, server, { devices, isRetained }) {
  const { clock } = server
  const random = seededRandom(1)
  const fleet = []
  for (let n = 0; n < devices; n++) {
    const login = { clientId: `d${n}`, username: `d${n}`, password: TOKEN, keepalive: 0 }
    const topic = encodeSized(isRetained ? `home/d${n}/state` : `default/devices/d${n}/telemetry`)
    fleet.push({ client: await LoadClient.connect(server.ports.mqtt, login), topic, read: sensor(SENSOR, 1, random) })
  }
  const login = { clientId: 'app', username: 'admin', password: server.settings.adminToken, keepalive: 0 }
  const application = await LoadClient.connect(server.ports.mqtt, login)
  await application.subscribe(isRetained ? 'home/#' : 'default/devices/+/telemetry', 0)
  await server.ok('GET', '/health')

  const start = { time: clock.now(), bytes: writtenBytes() }
  clock.isStepping = true
  for (let sent = 0; clock.now() - start.time < ms; sent++) {
    const { client, topic, read } = fleet[sent % devices]
    await new Promise((heard) => {
      application.onMessage = heard
      client.publish(topic, Buffer.from(JSON.stringify(read())), 0, isRetained)
    })
    await clock.step(PERIOD_MS / devices)
    await nextTurn()
    if ((clock.now() - start.time) % HEALTH_MS === 0) await server.ok('GET', '/health')
  }
  clock.isStepping = false
  await clock.step(SECOND)
  for (const { client } of [...fleet, { client: application }]) client.close()
  return writtenBytes() - start.bytes
}

/** Gives each device a month of copies of its one packed hour, so that each sweep also has old hours to sum up. */
async function fillHistory({ settings, clock }) {
  const backend = await EmbeddedBackend.open(settings.dataDir)
  const { entries } = await backend.range({ ...under('history-hour/'), limit: Number.MAX_SAFE_INTEGER })
  const thisHour = Math.floor(clock.now() / HOUR) * HOUR
  // Hour by hour, so that the database's pages lie as they would in life.
  for (let hour = thisHour - MINUTES_KEPT_DAYS * DAY - 12 * HOUR; hour < thisHour - HOUR; hour += HOUR)
    await backend.write([entries.map(({ key, value }) => ({ key: key.replace(/[^/]+$/, timeKey(hour)), value }))])
  await backend.close()
}

/** Linux may cache a file in pieces of many pages, and then counts a whole piece as written when one of its pages is. */
function dropCache({ settings }) {
  execFileSync('dd', [`if=${settings.dataDir}/store/data.mdb`, 'iflag=nocache', 'count=0', 'status=none'])
}

async function bytesADay(scope, load) {
  const server = await startTestServer(scope, { clock: new SteppedClock() })
  const devices = Array.from({ length: load.devices }, (_, n) => ({
    id: `d${n}`,
    token: TOKEN,
    topics: { publish: [`home/d${n}/#`] },
  }))
  await server.ok('POST', '/devices/import', devices)
  const hourAfter = async (prepare) => {
    await server.clock.advance(0)
    await server.stop()
    await prepare()
    await server.start()
    await server.clock.advance(HOUR + MINUTE)
    return sendFor(HOUR, server, load)
  }
  const hours = [await sendFor(HOUR, server, load)]
  if (!load.isRetained) hours.push(await hourAfter(() => fillHistory(server)), await hourAfter(() => dropCache(server)))
  return hours.map((bytes) => bytes * (DAY / HOUR))
}

export async function disk(scope, { only }) {
  // The store gathers commits by this clock, which must not take messages for closer together than they are.
  const realNow = performance.now.bind(performance)
  performance.now = () => realNow() + steppedMs
  scope.teardown(() => delete performance.now)
  const rows = [['Workload', 'On a new store', 'With a month of history', 'The same, with its cache dropped first']]
  for (const devices of [100, 1000]) {
    for (const isRetained of [true, false]) {
      const name = `${whole(devices)} devices, ${isRetained ? 'retained' : 'as telemetry'}`
      if (!only.test(name)) continue
      console.error(`${name}…`)
      const days = await scoped((inner) => bytesADay(inner, { devices, isRetained }))
      rows.push([name, ...[0, 1, 2].map((n) => (n < days.length ? whole(days[n] / 1e6) : ''))])
    }
  }
  console.log('MB a day by write_bytes, for a message at QoS 0 from each device each 10 s. One hour, times 24.\n')
  printTable(rows)
}

async function bytesUnder(store, prefix) {
  let bytes = 0
  for await (const page of store.scan(under(prefix)))
    for (const { key, value } of page) bytes += key.length + value.length
  return bytes
}

/** Readings go straight to the recorder, since carrying so many would take far longer than storing them. */
async function recordHours(scope, { devices, fields, stride, readingsAMinute, hours }) {
  const runtime = await testRuntime(scope)
  const { clock, store, ids } = runtime
  const [recorder, records] = [new Recorder(runtime, {}), new HistoryRecords(store)]
  const random = seededRandom(1)
  const fleet = Array.from({ length: devices }, () => ({ uid: ids.next(), read: sensor(fields, stride, random) }))
  const sweep = (minutes) =>
    records.sweep(
      () => ({ minutes, hours: 0 }),
      (time) => time - (time % HOUR),
    )
  const result = { minutes: 0, storing: 0, packing: 0 }
  const timed = async (name, work) => {
    const start = mainThreadSeconds()
    await work()
    result[name] += (mainThreadSeconds() - start) / hours
  }
  await clock.advance(DAY - (clock.now() % DAY))
  for (let hour = 0; hour < hours; hour++) {
    for (let minute = 0; minute < 60; minute++) {
      for (const device of fleet)
        for (let n = 0; n < readingsAMinute; n++) void recorder.take(device, [{ fields: device.read() }])
      await timed('storing', () => recorder.stop())
      await clock.advance(MINUTE)
    }
    result.minutes += (await bytesUnder(store, 'history-minute/')) / hours
    await timed('packing', () => sweep(0))
  }
  result.hour = (await bytesUnder(store, 'history-hour/')) / hours / devices
  if (hours < 24) return result
  await sweep(clock.now())
  return { ...result, day: (await bytesUnder(store, 'history-day/')) / devices }
}

export async function packing(_scope, { only }) {
  const devices = Number(process.env.BENCH_DEVICES ?? 20_000)
  const meter = { fields: METER, stride: 30 }
  const loads = {
    '20 fields, a reading a minute': { ...meter, readingsAMinute: 1 },
    '20 fields, six a minute': { ...meter, readingsAMinute: 6 },
    '4 fields, six a minute': { fields: SENSOR, stride: 1, readingsAMinute: 6 },
  }
  const rows = [
    [
      'Each device',
      'Minutes, MB an hour',
      'Storing them, s',
      'Packing them, s',
      'A packed hour, bytes',
      'A summed-up day, bytes',
      'A device and year, kB',
    ],
  ]
  for (const [name, load] of Object.entries(loads)) {
    if (!only.test(name)) continue
    console.error(`${name}…`)
    const { minutes, storing, packing } = await scoped((scope) => recordHours(scope, { ...load, devices, hours: 1 }))
    const { hour, day } = await scoped((scope) => recordHours(scope, { ...load, devices: 10, hours: 24 }))
    const year = MINUTES_KEPT_DAYS * 24 * hour + (365 - MINUTES_KEPT_DAYS) * day
    rows.push([
      name,
      whole(minutes / 1e6),
      storing.toFixed(1),
      packing.toFixed(1),
      whole(hour),
      whole(day),
      whole(year / 1000),
    ])
  }
  console.log(`An hour of ${whole(devices)} devices' history. Times are the main thread's processor time.\n`)
  printTable(rows)
}
