import { connectAsync, type MqttClient } from 'mqtt'
import { type ApiClient, path } from '../common/api-client.js'
import { type Clock, MINUTE } from '../common/clock.js'
import { drift, type SimulatedDevice } from '../platforms/simulated-device.js'
import { CAST, HOT_DEVICE, SIGN } from './scene.js'
import { SIMULATORS } from './simulators.js'

const ROOMS = { hall: 20, cellar: 12, office: 22 }
const PRESS_CYCLE_MS = 22 * MINUTE

/** The simulated devices, and a hub that publishes plain values as a home or a workshop has them. */
export class Workshop {
  readonly #api: ApiClient
  readonly #url: string
  readonly #clock: Clock
  readonly #tokens = new Map<string, string>()
  readonly #running = new Map<string, SimulatedDevice>()
  /** The press is hottest a few minutes after the demo has opened, so that its reaction is seen to fire. */
  readonly #hottestAt = Date.now() + 4 * MINUTE
  #hub: MqttClient | undefined
  #rounds = 0

  constructor(api: ApiClient, url: string, clock: Clock) {
    this.#api = api
    this.#url = url
    this.#clock = clock
  }

  tokenOf(id: string): string {
    return this.#tokens.get(id) ?? ''
  }

  async start(): Promise<void> {
    for (const device of CAST) {
      this.#tokens.set(device.id, (await this.#api.call<{ token: string }>('POST', '/devices', device)).token)
      if (device.id !== SIGN) await this.plugIn(device.id)
    }
    const mqtt = { publish: ['workshop/#'], subscribe: ['workshop/#'] }
    await this.#api.call('PATCH', '/workspace/roles/building/permissions', { mqtt })
    const user = { name: 'building', role: 'building', mqttOnly: true }
    const { token } = await this.#api.call<{ token: string }>('POST', '/users', user)
    this.#tokens.set(user.name, token)
    this.#hub = await this.#connect('hub', user.name, token)
    const states = { 'hall/door': 'closed', 'hall/light': 'on', 'office/light': 'off' }
    for (const [topic, state] of Object.entries(states))
      await this.#hub.publishAsync(`workshop/${topic}`, state, { qos: 1, retain: true })
  }

  async stop(): Promise<void> {
    await this.#hub?.endAsync(true)
    for (const id of this.#running.keys()) await this.unplug(id)
  }

  async plugIn(id: string): Promise<void> {
    const simulate = SIMULATORS[CAST.find((device) => device.id === id)?.dialect ?? '']
    if (simulate)
      this.#running.set(id, await simulate({ url: this.#url, id, token: this.tokenOf(id), clock: this.#clock }))
  }

  async unplug(id: string): Promise<void> {
    await this.#running.get(id)?.stop()
    this.#running.delete(id)
  }

  /** Resolves once the command has ended, if its device is there to answer. */
  async command(id: string, type: string, payload: object): Promise<void> {
    const wait = this.#running.has(id) ? 5 : 0
    if (this.#tokens.has(id)) await this.#api.call('POST', path`/devices/${id}/commands/${type}?wait=${wait}`, payload)
  }

  /** One reading from everything that runs. */
  async report(): Promise<void> {
    const now = this.#clock.now()
    const heat = 12 * Math.cos((2 * Math.PI * (now - this.#hottestAt)) / PRESS_CYCLE_MS)
    const round = this.#rounds++
    const press = { temperature: drift(round, 66 + heat, 1) }
    const [room, warmth] = Object.entries(ROOMS)[round % 3] as [string, number]
    await Promise.all([
      ...Array.from(this.#running, ([id, simulator]) => simulator.sendTelemetry(id === HOT_DEVICE ? press : undefined)),
      this.#hub?.publishAsync(`workshop/${room}/temperature`, String(drift(round / 3, warmth, 1)), { retain: true }),
    ])
  }

  /** A client that leaves a session behind, in which a message then waits. */
  async leaveSession(): Promise<void> {
    const panel = await this.#connect('door-panel', 'building', this.tokenOf('building'), false)
    await panel.subscribeAsync('workshop/+/door', { qos: 1 })
    await panel.endAsync()
    await this.#hub?.publishAsync('workshop/hall/door', 'open', { qos: 1, retain: true })
  }

  /** A device that nobody has added. */
  async failLogin(): Promise<void> {
    await this.#connect('scale', 'scale', 'its-factory-token').catch(() => {})
  }

  async #connect(clientId: string, username: string, password: string, clean = true): Promise<MqttClient> {
    const client = await connectAsync(this.#url, { clientId, username, password, clean }, false)
    return client.on('error', () => {})
  }
}
