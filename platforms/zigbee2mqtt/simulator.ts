import type { JsonObject } from '../../common/json.js'
import { objectIn } from '../announcements.js'
import { drift } from '../simulated-device.js'
import { type FirmwareHabits, type Heard, jsonIn, SimulatedFirmware } from '../simulated-firmware.js'

export interface ZigbeeDevice {
  name: string
  model: string
  exposes: JsonObject[]
  /** The gateway's cache, all of which goes out with each report. */
  state: JsonObject
  /** While it is set, a write to it fails. */
  isOutOfReach?: boolean
}

const onOff = (property: string): JsonObject => ({
  type: 'binary',
  name: 'state',
  label: 'State',
  property,
  access: 7,
  value_on: 'ON',
  value_off: 'OFF',
})
const measure = (property: string, label: string, unit: string): JsonObject => ({
  type: 'numeric',
  name: property,
  label,
  property,
  access: 1,
  unit,
})

/** A gateway with a water valve, a lamp and a soil sensor. Its `name` is its base topic. */
export class GatewaySimulator extends SimulatedFirmware {
  readonly devices: ZigbeeDevice[] = [
    {
      ...{ name: 'Bed 3/valve', model: 'SWV', state: { state: 'OFF', flow: 0, battery: 92 } },
      exposes: [
        { type: 'switch', features: [onOff('state')] },
        measure('flow', 'Flow', 'm³/h'),
        measure('battery', 'Battery', '%'),
      ],
    },
    {
      ...{ name: 'Shed lamp', model: 'LED1836G9', state: { state: 'OFF', brightness: 200 } },
      exposes: [
        {
          type: 'light',
          features: [
            onOff('state'),
            {
              type: 'numeric',
              name: 'brightness',
              label: 'Brightness',
              property: 'brightness',
              access: 7,
              value_min: 0,
              value_max: 254,
            },
          ],
        },
      ],
    },
    {
      ...{ name: 'Bed 3/soil', model: 'TS0601_soil', state: { soil_moisture: 41, temperature: 13 } },
      exposes: [measure('soil_moisture', 'Soil moisture', '%'), measure('temperature', 'Temperature', '°C')],
    },
  ]
  #messages = 0

  announce(): void {
    const list = this.devices.map(({ name, model, exposes }, index) => ({
      ...{
        ieee_address: `0x${this.mac.toLowerCase()}${String(index).padStart(4, '0')}`,
        friendly_name: name,
        type: 'EndDevice',
      },
      ...{ supported: true, disabled: false, definition: { model, exposes } },
    }))
    const coordinator = { ieee_address: '0x00124b0000000000', friendly_name: 'Coordinator', type: 'Coordinator' }
    this.send(`${this.name}/bridge/devices`, [coordinator, ...list], true)
  }

  publish(device: ZigbeeDevice, changes: JsonObject = {}): void {
    this.send(`${this.name}/${device.name}`, {
      ...Object.assign(device.state, changes),
      linkquality: 90 + (this.#messages++ % 20),
    })
  }

  protected habits(): FirmwareHabits {
    const [online, offline] = ['online', 'offline'].map((state) => JSON.stringify({ state })) as [string, string]
    return {
      clientId: `mqttjs_${this.mac}`,
      clean: true,
      filters: [`${this.name}/#`],
      qos: 0,
      availability: { topic: `${this.name}/bridge/state`, online, offline },
    }
  }

  protected greet(): void {
    this.announce()
    for (const device of this.devices) this.publish(device)
  }

  protected handle({ topic, text }: Heard): void {
    const [, name, verb] = /^(.+)\/(set|get)$/.exec(topic.slice(this.name.length + 1)) ?? []
    const device = this.devices.find((each) => each.name === name)
    if (!device) return
    const { on_time: seconds, ...wishes } = objectIn(jsonIn(text))
    if (!device.isOutOfReach) {
      if (verb === 'set' && wishes.state === 'OFF') this.setTimer(device.name)
      if (typeof seconds === 'number')
        this.setTimer(device.name, seconds * 1000, () => this.publish(device, { state: 'OFF' }))
      this.publish(device, verb === 'set' ? wishes : {})
      return
    }
    const message = `z2m: Publish '${verb}' '${Object.keys(wishes)[0]}' to '${name}' failed: 'Error: timed out after 10000ms'`
    this.send(`${this.name}/bridge/logging`, { level: 'error', message })
  }

  protected report(step: number): void {
    for (const device of this.devices) {
      if ('flow' in device.state)
        this.publish(device, { flow: device.state.state === 'ON' ? drift(step, 1.2, 0.2) : 0 })
      if ('soil_moisture' in device.state)
        this.publish(device, { soil_moisture: drift(step, 41, 5), temperature: drift(step + 9, 13, 2) })
    }
  }
}
