import { setTimeout as sleep } from 'node:timers/promises'
import { type ApiClient, path } from '../common/api-client.js'
import type { Clock } from '../common/clock.js'
import type { SimulatedFirmware } from '../platforms/simulated-firmware.js'
import { FIRMWARES } from './simulators.js'

export const GARDEN = 'garden'
export const WELL = 'well'
/** What each firmware makes its topics of. */
const NAMES = { tasmota: WELL, shelly: 'tunnel', zigbee2mqtt: 'zigbee2mqtt', homeassistant: 'greenhouse' }
const LOOK_MS = 20
const MOST_LOOKS = 500

/** Ready-made firmware of each kind on one shared login. Nothing here is added by hand: it is found, and adopted. */
export class Garden {
  readonly #api: ApiClient
  readonly #url: string
  readonly #clock: Clock
  readonly #running: SimulatedFirmware[] = []
  #password = ''
  #ids: string[] = []

  constructor(api: ApiClient, url: string, clock: Clock) {
    this.#api = api
    this.#url = url
    this.#clock = clock
  }

  has(id: string): boolean {
    return this.#ids.includes(id)
  }

  async start(): Promise<void> {
    const api = this.#api
    await api.call('PATCH', '/workspace/roles/firmware/permissions', { mqtt: { publish: true, subscribe: true } })
    const user = { name: GARDEN, role: 'firmware', mqttOnly: true }
    this.#password = (await api.call<{ token: string }>('POST', '/users', user)).token
    for (const [dialect, name] of Object.entries(NAMES)) await this.plugIn(dialect, name)
    // Some firmware says what it has only once the server has asked.
    for (let look = 0; look < MOST_LOOKS && !(await this.#isAllFound()); look++) await sleep(LOOK_MS)
    const wish = { all: true, groups: [GARDEN] }
    const { devices } = await api.call<{ devices: { id: string }[] }>('POST', '/discovered/adopt', wish)
    this.#ids = devices.map(({ id }) => id)
  }

  async stop(): Promise<void> {
    for (const firmware of this.#running.splice(0)) await firmware.stop()
  }

  async plugIn(dialect: string, name: string): Promise<void> {
    const login = { url: this.#url, username: GARDEN, password: this.#password }
    const firmware = await FIRMWARES[dialect]?.({ ...login, name, clock: this.#clock })
    if (firmware) this.#running.push(firmware)
  }

  async report(): Promise<void> {
    await Promise.all(this.#running.map((firmware) => firmware.sendTelemetry()))
  }

  /** Resolves once the device has confirmed. */
  async set(id: string, values: object): Promise<void> {
    if (this.has(id)) await this.#api.call('POST', path`/devices/${id}/commands/set?wait=5`, values)
  }

  async #isAllFound(): Promise<boolean> {
    const found = await this.#api.list<{ dialect: string; controls: object }>('/discovered?')
    const known = found.filter(({ controls }) => Object.keys(controls).length > 0)
    return new Set(known.map(({ dialect }) => dialect)).size === this.#running.length
  }
}
