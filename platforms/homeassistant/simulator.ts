import type { JsonObject } from '../../common/json.js'
import { drift } from '../simulated-device.js'
import { type FirmwareHabits, type Heard, SimulatedFirmware } from '../simulated-firmware.js'

const ENTITIES: Record<string, JsonObject> = {
  'switch/heater': { name: 'Heater' },
  'number/target': { name: 'Target', min: 5, max: 30, step: 0.5, unit_of_meas: '°C' },
  'select/mode': { name: 'Mode', ops: ['Frost', 'Grow', 'Off'] },
  'button/mist': { name: 'Mist' },
  'sensor/temperature': { name: 'Temperature', unit_of_meas: '°C', dev_cla: 'temperature' },
  'binary_sensor/door': { name: 'Door' },
}

/** An ESPHome node in a greenhouse. As in the real firmware, its switch does not report a state that it is in already. */
export class EsphomeSimulator extends SimulatedFirmware {
  readonly states: Record<string, string> = {
    ...{ 'switch/heater': 'OFF', 'number/target': '18.000000', 'select/mode': 'Grow' },
    ...{ 'sensor/temperature': '17.5', 'binary_sensor/door': 'OFF' },
  }
  presses = 0

  publish(entity: string, state: string): void {
    this.states[entity] = state
    this.send(`${this.name}/${entity}/state`, state, true)
  }

  protected habits(): FirmwareHabits {
    const filters = Object.keys(ENTITIES)
      .filter(takesCommands)
      .map((entity) => `${this.name}/${entity}/command`)
    const availability = { topic: `${this.name}/status`, online: 'online', offline: 'offline' }
    return { clientId: `${this.name}-${this.mac.toLowerCase()}`, clean: false, filters, qos: 0, availability }
  }

  protected greet(): void {
    const mac = this.mac.toLowerCase()
    const dev = { ids: mac, name: this.name, sw: '2026.4.0', mdl: 'esp32dev', mf: 'Espressif', cns: [['mac', mac]] }
    for (const [entity, config] of Object.entries(ENTITIES)) {
      const [component, objectId] = entity.split('/')
      const topics = {
        ...(entity in this.states && { stat_t: `${this.name}/${entity}/state` }),
        ...(takesCommands(entity) && { cmd_t: `${this.name}/${entity}/command` }),
      }
      this.send(
        `homeassistant/${component}/${this.name}/${objectId}/config`,
        { ...config, ...topics, avty_t: `${this.name}/status`, dev },
        true,
      )
    }
    for (const [entity, state] of Object.entries(this.states)) this.publish(entity, state)
  }

  protected handle({ topic, text }: Heard): void {
    const entity = topic.slice(this.name.length + 1, -'/command'.length)
    if (entity.startsWith('button/')) this.presses++
    else if (entity.startsWith('number/')) this.publish(entity, Number(text).toFixed(6))
    else if (!entity.startsWith('switch/') || text !== this.states[entity]) this.publish(entity, text)
  }

  protected report(step: number): void {
    this.publish('sensor/temperature', drift(step, this.states['switch/heater'] === 'ON' ? 21 : 17, 1.5).toFixed(1))
  }
}

function takesCommands(entity: string): boolean {
  return !entity.includes('sensor/')
}
