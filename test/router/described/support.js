import { setImmediate as nextTurn } from 'node:timers/promises'
import { startTestServer } from '../../support/server.js'

export const VALVE = {
  dialect: 'custom',
  controls: {
    valve: {
      type: 'switch',
      commandTopic: 'barn/valve/cmd',
      stateTopic: 'barn/valve',
      field: 'relay.state',
      on: 'OPEN',
      off: 'SHUT',
    },
  },
  availability: [{ topic: 'barn/lwt', online: 'up', offline: 'down' }],
}

/** A server with the one login that all its off-the-shelf devices share. */
export class Garden {
  static async start(t, options, launch = (given) => startTestServer(t, given)) {
    const garden = new Garden(t, await launch(options))
    garden.login = await garden.addLogin('garden')
    return garden
  }

  constructor(t, server, login) {
    this.t = t
    this.server = server
    this.login = login
  }

  /** A user with MQTT rights and no others, as an import from Mosquitto makes. */
  async addLogin(name, mqtt = { publish: ['#'], subscribe: ['#'] }) {
    await this.server.ok('PATCH', `/workspace/roles/${name}/permissions`, { mqtt })
    return this.server.addUser(name, name)
  }

  /** A client on the shared login that has subscribed. */
  async client(filters = [], options = {}) {
    const client = await this.server.connect({ as: this.login, ...options })
    if (filters.length > 0) await client.subscribe(filters, options.qos)
    return client
  }

  /** The device of `VALVE`, online, and the client that plays it. */
  async valve(more = {}, options = {}) {
    await this.server.addDevice({ id: 'barn', ...VALVE, ...more })
    const client = await this.client(['barn/+/cmd'], options)
    await client.publish('barn/lwt', 'up', { retain: true })
    return client
  }

  async simulate(Simulator, name, options) {
    const { name: username, token: password } = this.login
    const url = `mqtt://127.0.0.1:${this.server.ports.mqtt}`
    const device = new Simulator({ url, username, password, name, clock: this.server.clock, ...options })
    this.t.teardown(() => device.stop())
    return device.start()
  }

  device(id) {
    return this.server.ok('GET', `/devices/${id}`)
  }

  discovered() {
    return this.server.ok('GET', '/discovered?limit=1000')
  }

  adopt(more) {
    return this.server.ok('POST', '/discovered/adopt', { all: true, ...more })
  }

  /** Returns at once, with the command as it was stored. */
  send(id, payload, type = 'set', options) {
    return this.server.ok('POST', `/devices/${id}/commands/${type}`, payload, options)
  }

  /** The command, once it has ended. */
  async set(id, payload, type) {
    return this.ended(await this.send(id, payload, type))
  }

  async refusal(id, payload, type = 'set') {
    const { status, body } = await this.server.request('POST', `/devices/${id}/commands/${type}`, payload)
    return { status, ...body.error }
  }

  ended({ commandId }) {
    return this.server.ok('GET', `/commands/${commandId}?wait=60`)
  }

  read({ commandId }) {
    return this.server.ok('GET', `/commands/${commandId}`)
  }

  reaches(command, status) {
    return until(
      () => this.read(command),
      (now) => now.status === status,
    )
  }

  /** The device, once it passes a test. */
  shows(id, test) {
    return until(() => this.device(id), test)
  }
}

export async function until(read, test) {
  for (const deadline = Date.now() + 20_000; ; await nextTurn()) {
    const value = await read()
    if (test(value)) return value
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${test}. It is ${JSON.stringify(value)}`)
  }
}
