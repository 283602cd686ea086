import { once } from 'node:events'
import { io } from 'socket.io-client'
import { Bench } from '../router/commands/bench.js'
import { startTestServer } from '../support/server.js'

export { unread, unreadIds, until } from '../router/commands/bench.js'

export const SCHEMAS_PATH = '/workspace/config/command-schemas'

/** A role with every kind of rule. */
export const TECHNICIAN = {
  config: {
    allowed: true,
    devices: ['dev_123', 'dev_456'],
    deviceGroups: ['sensors'],
    fields: ['reportInterval'],
    maxValue: { reportInterval: 300 },
  },
  reboot: { allowed: true, requireApproval: true, approvers: ['admin'] },
  update: { allowed: false },
  '*': { allowed: false },
}

const whole = (minimum, maximum, description) => ({ type: 'integer', minimum, maximum, description })
export const SCHEMAS = [
  {
    type: 'config',
    required: ['reportInterval'],
    properties: {
      reportInterval: whole(10, 3600, 'Seconds between reports'),
      mode: { type: 'string', enum: ['lowPower', 'balanced', 'performance'] },
    },
  },
  { type: 'reboot', properties: { delay: whole(0, 300), reason: { type: 'string', maxLength: 200 } } },
]

export const refused = (status, code) => ({ status, body: { error: { code } } })
export const FORBIDDEN = refused(403, 'forbidden')

/** Rules that allow every type, to these devices alone. */
export const only = (...devices) => ({ '*': { allowed: true, devices: devices.map(({ id }) => id) } })

/** A bench with users. Each is `{name, role, token}` and has `request` and `ok`, as the server has for the admin. */
class GovernedBench extends Bench {
  #users = 0

  setRole(role, commands, mqtt) {
    return this.server.ok('PATCH', `/workspace/roles/${role}/permissions`, { commands, mqtt })
  }

  async user(role, more) {
    const user = await this.server.addUser(`user-${++this.#users}`, role, more)
    const as = (call) => (method, path, body) => this.server[call](method, path, body, { token: user.token })
    return { ...user, request: as('request'), ok: as('ok') }
  }

  /** A user with a new role of their own. */
  async userWith(commands, mqtt) {
    const role = `role-${++this.#users}`
    await this.setRole(role, commands, mqtt)
    return this.user(role)
  }

  /** A connected Socket.IO client whose `heard` holds each event as `[name, value]`. */
  async socket(t, { token }) {
    const socket = io(this.server.url, {
      auth: { token },
      reconnection: false,
      forceNew: true,
      transports: ['websocket'],
    })
    t.teardown(() => socket.close())
    socket.heard = []
    socket.onAny((name, value) => socket.heard.push([name, value]))
    await new Promise((resolve, reject) => socket.once('connect', resolve).once('connect_error', reject))
    return socket
  }

  schedule(user, action, seconds = 5) {
    return user.ok('POST', '/schedules', { schedule: { time: this.timeIn(seconds) }, ...action })
  }

  async lastRun({ scheduleId }) {
    return (await this.server.ok('GET', `/schedules/${scheduleId}/runs`))[0]
  }

  history({ id }) {
    return this.server.ok('GET', `/devices/${id}/commands/history`)
  }

  audit(filter = {}) {
    return this.server.ok('GET', `/audit?${new URLSearchParams(filter)}`)
  }
}

export async function startGoverned(t, options) {
  return new GovernedBench(await startTestServer(t, options))
}

/** Waits for an event that fits, which may have come already. */
export async function hears(socket, event, fits) {
  while (!socket.heard.some(([name, value]) => name === event && fits(value))) await once(socket, event)
}
