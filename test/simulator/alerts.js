import { EventEmitter } from 'node:events'
import http from 'node:http'
import { syncBuiltinESMExports } from 'node:module'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'

const SENSORS = 8
const [FOR_SECONDS, REPEAT_SECONDS] = [2, 20]
/** A message that was refused is tried again within this, and one rule's messages are this far apart at most. */
const SETTLING_MS = 90_000
const PHONE = 'phone.invalid'

/**
 * Sensors get too warm, and some of them cold again. Each must have one alert, and the phone must hear of it once, of its
 * end once and after that, and of one that goes on again and again. A message that comes twice has the same id.
 */
export class Alerts {
  counts = { alerts: 0, alertMessages: 0 }
  #random
  #sensors = Array.from({ length: SENSORS }, (_, index) => ({ id: `sensor-${index}`, wanted: undefined }))
  /** By id, in the order in which the phone took them. */
  #messages = new Map()
  #faults = []
  #isRefusing = true

  constructor(random) {
    this.#random = random
  }

  async begin(server) {
    for (const { id } of this.#sensors) await server.addDevice(id)
    await server.ok('POST', '/channels', { name: 'phone', kind: 'webhook', url: `http://${PHONE}/`, default: true })
    const when = { field: 'temperature', operator: '>', value: 6 }
    await server.ok('POST', '/alert-rules', { name: 'Warm', when, for: FOR_SECONDS, repeat: REPEAT_SECONDS })
    phone = (id, body) => this.#take(id, body)
  }

  loops(server) {
    // The last one stays cold.
    const unused = this.#sensors.slice(0, -1)
    const report = async ({ id }, temperature) => {
      const client = await server.connect()
      await client.publish(`default/devices/${id}/telemetry/all`, { temperature })
      client.socket.destroy()
    }
    const loop = async () => {
      await sleep(this.#random.below(3000))
      const sensor = unused.pop()
      if (!sensor) return
      // A reading that is not acknowledged may or may not count, then or later.
      sensor.wanted = ['none', 'firing']
      await report(sensor, 9)
      sensor.wanted = ['firing']
      if (this.#random.below(2) === 0) return
      while ((await server.ok('GET', `/alerts?deviceId=${sensor.id}`)).length === 0) await sleep(1000)
      sensor.wanted = ['firing', 'resolved']
      await report(sensor, 2)
      sensor.wanted = ['resolved']
    }
    return [loop, loop, loop]
  }

  async check(server) {
    this.#isRefusing = false
    let faults
    for (const giveUpAt = Date.now() + SETTLING_MS; Date.now() < giveUpAt && faults?.length !== 0; ) {
      await sleep(3000)
      faults = this.#judge(await server.ok('GET', '/alerts'))
    }
    return [...this.#faults, ...faults]
  }

  finish() {
    return []
  }

  #take(id, body) {
    if (this.#isRefusing && this.#random.below(5) === 0) return 503
    if ((this.#messages.get(id) ?? body) !== body) this.#faults.push('two messages have one id')
    this.#messages.set(id, body)
    return 200
  }

  #judge(alerts) {
    const told = [...this.#messages.values()].flatMap((body) => JSON.parse(body).alerts)
    Object.assign(this.counts, { alerts: alerts.length, alertMessages: this.#messages.size })
    return this.#sensors.flatMap(({ id, wanted = ['none'] }) => {
      const own = alerts.filter(({ deviceId }) => deviceId === id)
      const state = own.map(({ status }) => status).join() || 'none'
      if (!wanted.includes(state)) return `alert: ${id} has ${state}, and should have ${wanted.join(' or ')}`
      const events = told.filter(({ deviceId }) => deviceId === id).map(({ event }) => event)
      const mostRepeats = (Date.now() - Date.parse(own[0]?.startedAt)) / 1000 / REPEAT_SECONDS
      const pattern = { none: /^$/, firing: /^firing( repeat)+$/, resolved: /^firing( repeat)* resolved$/ }[state]
      const isTooOften = events.filter((event) => event === 'repeat').length > mostRepeats + 0.1
      return pattern.test(events.join(' ')) && !isTooOften
        ? []
        : `alert: ${id} is ${state}, and was told as "${events}"`
    })
  }
}

let phone
const { request } = http

/** Simulated nodes have no network. The timers are those of the calling node, so its death loses the answer. */
http.request = (target, options, ...more) => {
  if (target.hostname !== PHONE) return request(target, options, ...more)
  const call = new EventEmitter()
  const send = async (body) => {
    await sleep(40)
    const statusCode = phone(options.headers['webhook-id'], body)
    await sleep(40)
    call.emit('response', Object.assign(Readable.from([]), { statusCode, headers: {} }))
  }
  return Object.assign(call, { end: send, destroy() {} })
}
syncBuiltinESMExports()
