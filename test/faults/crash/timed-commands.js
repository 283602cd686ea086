// biome-ignore-all lint/suspicious/noThenProperty: the option's name
import { setTimeout as sleep } from 'node:timers/promises'
import { LAST_WAIT_MS, listAll } from './api.js'
import { hasEnded } from './ledger.js'
import { PersistentClient } from './persistent-client.js'

const MISSES_ONE_IN = 6
const CLOCKS_DIFFER_MS = 250
const END_TOPIC = 'timed/end'

/** For each dialect: how a valve is listed and commanded, and what it makes of a message. */
const FIRMWARE = {
  deiot: {
    device: () => ({}),
    filter: (id) => `default/devices/${id}/commands/valve`,
    order: (open, seconds) => [
      'valve',
      { open, options: { key: 'valve', for: seconds, then: seconds && { payload: { open: false } } } },
    ],
    read: (id, { commandId }) => ({
      commandId,
      answer: [`default/devices/${id}/commands/response`, { commandId, status: 'success' }],
    }),
  },
  custom: {
    device: (id) => ({
      dialect: 'custom',
      controls: {
        open: {
          type: 'switch',
          commandTopic: `${id}/set`,
          stateTopic: `${id}/state`,
          payload: { to: '{{ value }}', id: '{{ requestId }}' },
        },
      },
      availability: [{ topic: `${id}/online` }],
    }),
    filter: (id) => `${id}/set`,
    order: (open, seconds) => ['set', { open, options: { for: seconds } }],
    read: (id, { to, id: request }) => ({ commandId: request.split(':')[0], answer: [`${id}/state`, to] }),
  },
}

/**
 * Valves that are opened for a moment, stopped early, and opened or shut for good. Once the faults are over, the last
 * thing that a valve has done must not be a timed opening, and each overdue follow-up must have had its one alert.
 */
export class TimedCommands {
  counts = { timedOrders: 0, timed: 0, overdue: 0 }
  #random
  #longestMs
  #valves
  #pager = new Pager('pager')
  #overdue = new Set()

  constructor(random, { longestMs = 200 } = {}) {
    this.#random = random
    this.#longestMs = longestMs
    this.#valves = Object.keys(FIRMWARE).map((dialect) => new Valve(dialect, random.fork()))
  }

  async begin(server) {
    for (const valve of this.#valves) await valve.register(server)
    const client = await this.#pager.connect(server)
    await client.subscribe(['$signalbox/alerts/firing', END_TOPIC])
    await client.end()
  }

  loops(server) {
    return this.#valves.flatMap((valve) => [
      async () => (await valve.connect(server)).closed,
      () => this.#order(server, valve),
    ])
  }

  async check(server, { since }) {
    return (await Promise.all(this.#valves.map((valve) => this.#settle(server, valve, since)))).flat()
  }

  async finish(server) {
    const client = await this.#pager.connect(server)
    await (await server.connect()).publish(END_TOPIC, '')
    await Promise.race([this.#pager.ended, client.closed])
    return [...this.#overdue].flatMap((id) => {
      const count = this.#pager.alerts.get(id)?.size ?? 0
      return count === 1 ? [] : `${count === 0 ? 'lost' : 'repeated'}: the alert of the overdue follow-up ${id}`
    })
  }

  async #order(server, valve) {
    const [random, longestMs] = [this.#random, this.#longestMs]
    for (;;) {
      const isTimed = random.below(5) > 0
      const [type, body] = valve.firmware.order(
        isTimed || random.below(2) === 0,
        isTimed ? (1 + random.below(longestMs)) / 1000 : undefined,
      )
      Object.assign(body.options, { timeout: longestMs / 1000, retryCount: 2 })
      const { commandId, followUpId } = await server.ok('POST', `/devices/${valve.id}/commands/${type}`, body)
      this.counts.timedOrders++
      valve.ordered.push(commandId)
      if (followUpId) valve.timedIds.add(commandId).add(followUpId)
      await sleep(random.below(longestMs))
      if (isTimed && random.below(4) === 0) await server.request('DELETE', `/commands/${commandId}`)
    }
  }

  /** With the valve there and obedient, until none of its commands is open. */
  async #settle(server, valve, since) {
    const client = await valve.connect(server, { isReliable: true })
    const list = () => listAll(server, '/commands', { deviceId: valve.id, startTime: since.toISOString() })
    const giveUpAt = Date.now() + LAST_WAIT_MS
    for (const { commandId } of (await list()).filter((record) => !hasEnded(record)))
      await server.ok('GET', `/commands/${commandId}?wait=${Math.max(giveUpAt - Date.now(), 0) / 1000}`)
    await client.sync()
    await client.end()
    const records = await list()
    for (const { commandId, overdue } of records) if (overdue) this.#overdue.add(commandId)
    const done = valve.done.splice(0)
    const byId = new Map(records.map((record) => [record.commandId, record]))
    this.counts.overdue = this.#overdue.size
    this.counts.timed += new Set(done.filter((id) => byId.get(id)?.followUpId)).size
    return faultsOf(
      done.map((id) => byId.get(id) ?? { commandId: id, isLost: true }),
      records,
      valve.ordered.splice(0),
    )
  }
}

/** `done` has the records of what the valve has carried out, in that order. */
export function faultsOf(done, records, ordered) {
  const faults = records
    .filter((record) => !hasEnded(record))
    .map(({ commandId }) => `no outcome: timed command ${commandId}`)
  const ended = new Set()
  let newest = -1
  for (const { commandId, follows, dueAt, sentAt, isLost } of done) {
    if (isLost) faults.push(`lost: timed command ${commandId}`)
    if (ended.has(commandId)) faults.push(`sent after its end: timed command ${commandId}, behind its follow-up`)
    if (follows && Date.parse(sentAt) < Date.parse(dueAt) - CLOCKS_DIFFER_MS)
      faults.push(`early: follow-up ${commandId}`)
    const place = ordered.indexOf(commandId)
    if (place >= 0 && place < newest) faults.push(`out of order: command ${commandId}, behind a newer one of its key`)
    newest = Math.max(newest, place)
    if (follows) ended.add(follows)
  }
  if (done.at(-1)?.followUpId) faults.push(`left running: timed command ${done.at(-1).commandId}`)
  return faults
}

class Valve {
  done = []
  /** The commands whose requests were answered, oldest first. */
  ordered = []
  timedIds = new Set()
  #random
  #login

  constructor(dialect, random) {
    this.id = `valve-${dialect}`
    this.firmware = FIRMWARE[dialect]
    this.#random = random
  }

  async register(server) {
    const device = await server.addDevice({ id: this.id, ...this.firmware.device(this.id) })
    this.#login = device.controls ? {} : { as: device }
    if (device.controls) await (await server.connect()).publish(`${this.id}/online`, 'online', { retain: true })
  }

  /** Of some commands it loses its answer. Others it misses, if they are known to be timed ones or their follow-ups. */
  async connect(server, { isReliable = false } = {}) {
    const client = await server.connect({ ...this.#login, clientId: `${this.id}-unit` })
    client.on('publish', ({ json }) => {
      if (client.isClosed) return
      const { commandId, answer } = this.firmware.read(this.id, json)
      const isMissed = !isReliable && this.#random.below(MISSES_ONE_IN) === 0
      if (isMissed && this.timedIds.has(commandId) && this.#random.below(2) === 0) return
      this.done.push(commandId)
      if (!isMissed) client.fire(...answer)
    })
    await client.subscribe(this.firmware.filter(this.id))
    return client
  }
}

class Pager extends PersistentClient {
  /** By command, the ids of its alerts. */
  alerts = new Map()
  #onEnd
  ended = new Promise((resolve) => {
    this.#onEnd = resolve
  })

  onMessage(packet) {
    if (packet.topic === END_TOPIC) return this.#onEnd()
    const { subject, alertId } = packet.json
    this.alerts.set(subject, (this.alerts.get(subject) ?? new Set()).add(alertId))
  }
}
