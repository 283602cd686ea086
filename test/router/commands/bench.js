import { setTimeout as sleep } from 'node:timers/promises'
import { SIMULATORS } from '../../../dist/demo/simulators.js'
import { startTestServer } from '../../support/server.js'

const PATIENCE_MS = 10_000

const COMMAND_FILTERS = {
  deiot: (id) => `default/devices/${id}/commands/#`,
  cococo: (id) => `d/${id}/i`,
  biot: (id) => `$aws/things/${id}/shadow/name/+/update/delta`,
  neo: (id) => `cmd/neo/${id}/req`,
}

export const statusesOf = ({ timeline }) => timeline.map(({ status }) => status)

export const refusal = (status, message = /./) => ({ status, body: { error: { code: String, message } } })

/** Reads until the value fits: HTTP has no event for most changes. */
export async function until(read, fits) {
  const deadline = Date.now() + PATIENCE_MS
  for (;;) {
    const value = await read()
    if (fits(value)) return value
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${fits}, and last saw ${JSON.stringify(value)}`)
    await sleep(5)
  }
}

/** A server, and the steps that tests of commands repeat. Tests that share one keep apart by having devices of their own. */
export class Bench {
  #devices = 0

  constructor(server) {
    this.server = server
  }

  add(more) {
    return this.server.addDevice({ id: `device-${++this.#devices}`, ...more })
  }

  /** Connects a device that does only what the test says, and subscribes it to its commands. */
  async listen(device, { qos, filter = COMMAND_FILTERS[device.dialect](device.id), ...options } = {}) {
    const client = await this.server.connect({ as: device, ...options })
    await client.subscribe(filter, qos)
    return client
  }

  /** A new device and its listening client. */
  async online(more, options) {
    const device = await this.add(more)
    const client = await this.listen(device, options)
    // A command that waited behind the reading of retained messages could be called off before it had left.
    await client.sync()
    return [device, client]
  }

  async simulate(t, { id, token, dialect }) {
    const { ports, clock, settings } = this.server
    const url = `mqtt://127.0.0.1:${ports.mqtt}`
    const simulator = await SIMULATORS[dialect]({ url, id, token, clock, workspace: settings.workspace })
    t.teardown(() => simulator.stop())
    return simulator
  }

  send({ id }, type, body = {}, options = undefined) {
    return this.server.ok('POST', `/devices/${id}/commands/${type}`, body, options)
  }

  /** Sends a command and waits for its end. */
  run(device, type, body) {
    return this.send(device, `${type}?wait=10`, body)
  }

  read({ commandId }) {
    return this.server.ok('GET', `/commands/${commandId}`)
  }

  async statusOf(command) {
    return (await this.read(command)).status
  }

  cancel({ commandId }) {
    return this.server.ok('DELETE', `/commands/${commandId}`)
  }

  reaches(command, status) {
    return until(
      () => this.read(command),
      (now) => now.status === status,
    )
  }

  /** Sends a command to a listening device, and resolves once it is delivered. */
  async deliver(device, client, type, body) {
    const command = await this.send(device, type, body)
    const message = await client.take()
    return { ...(await this.reaches(command, 'delivered')), message }
  }

  view({ id }) {
    return this.server.ok('GET', `/devices/${id}`)
  }

  shows(device, fits) {
    return until(() => this.view(device), fits)
  }

  pass(seconds) {
    return this.server.clock.advance(seconds * 1000)
  }

  /** The ISO time that many seconds from now. */
  timeIn(seconds) {
    return new Date(this.server.clock.now() + seconds * 1000).toISOString()
  }
}

export async function startBench(t, options) {
  return new Bench(await startTestServer(t, options))
}

/** Answers as a `deiot` device. */
export function answer(client, { deviceId, commandId }, channel, status, data) {
  return client.publish(`default/devices/${deviceId}/commands/${channel}`, { commandId, status, data })
}

/** Reports on a named shadow, as a `biot` device. */
export function report(client, { id }, name, reported) {
  return client.publish(`$aws/things/${id}/shadow/name/${name}/update`, { state: { reported } })
}

/** The JSON of what has arrived and not been taken, once the server has sent all that it meant to. */
export async function unread(client) {
  await client.sync()
  return client.received.splice(0).map(({ json }) => json)
}

export async function unreadIds(client) {
  return (await unread(client)).map(({ commandId }) => commandId)
}
