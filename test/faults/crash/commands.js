import { LAST_WAIT_MS, listAll } from './api.js'
import { Device, DIALECTS } from './devices.js'
import { hasEnded, Ledger } from './ledger.js'
import { Orders } from './orders.js'
import { Sensor } from './sensor.js'
import { Timetable } from './timetable.js'

const AWAY_ONE_IN = 6

async function listOwn(server, query) {
  return (await listAll(server, '/commands', query)).filter(({ deviceId }) => DIALECTS.includes(deviceId))
}

/** Tracked commands from users, batches, reactions and schedules, to a device of each dialect. */
export class Commands {
  #random
  #orders
  #timetable
  #ledger = new Ledger()
  #devices = DIALECTS.map((dialect) => new Device(dialect, this.#ledger))
  #sensors = [
    new Sensor('crossings', 'deiot', { field: 'isHot', operator: '==', value: true }),
    new Sensor('each-report', 'cococo'),
  ]

  constructor(random) {
    this.#random = random
    this.#orders = new Orders(this.#ledger, random.fork())
    this.#timetable = new Timetable(random.fork())
  }

  get counts() {
    const firings = this.#sensors.reduce((sum, { earned }) => sum + earned, 0)
    return { ...this.#ledger.counts, ...this.#orders.counts, firings, ...this.#timetable.counts }
  }

  async begin(server) {
    for (const party of [...this.#devices, ...this.#sensors]) await party.register(server)
    await this.#timetable.begin(server)
  }

  loops(server, { isEveryoneIn }) {
    const online = this.#devices.filter(() => isEveryoneIn || this.#random.below(AWAY_ONE_IN) > 0)
    return [
      ...[...online, ...this.#sensors].map((party) => () => party.run(server)),
      ...this.#orders.loops(server),
      () => this.#timetable.loop(server),
    ]
  }

  async check(server, { since }) {
    await Promise.all([this.#orders, ...this.#sensors].map((party) => party.settle(server)))
    // A command is dated before its commit, so a listing must go back to the start of the process before this one.
    const records = await listOwn(server, { startTime: since.toISOString() })
    return [...this.#ledger.noteListing(records), ...this.#sensors.flatMap((sensor) => sensor.faults(this.#ledger))]
  }

  restored({ calledOff }) {
    this.#ledger.calledOff += calledOff?.commands ?? 0
    this.#timetable.calledOff += calledOff?.schedules ?? 0
  }

  async finish(server) {
    await this.#timetable.stop(server)
    const working = this.#devices.map((device) => device.run(server))
    const records = await listOwn(server)
    let giveUpAt = Date.now() + LAST_WAIT_MS
    // Oldest first, and for as long as they keep ending: a device that fetches its jobs may have hundreds to go.
    records.sort((a, b) => a.commandId.localeCompare(b.commandId))
    for (const [index, record] of records.entries()) {
      if (hasEnded(record)) continue
      const wait = Math.max(0, giveUpAt - Date.now()) / 1000
      records[index] = await server.ok('GET', `/commands/${record.commandId}?wait=${wait}`)
      if (hasEnded(records[index])) giveUpAt = Date.now() + LAST_WAIT_MS
    }
    // Whatever the server still sends to the devices counts too.
    await Promise.all(this.#devices.map(({ client }) => client.sync().then(() => client.end())))
    await Promise.all(working)
    return [
      this.#ledger.noteListing(records, { isWhole: true }),
      this.#ledger.close(),
      this.#sensors.flatMap((sensor) => sensor.faults(this.#ledger)),
      await this.#orders.close(server),
      await this.#timetable.close(server, this.#ledger.records),
    ].flat()
  }
}
