import type { Control, Reading } from '../../access/description.js'
import { isObject, type JsonObject, own } from '../../common/json.js'
import type { Roots } from './topics.js'

const PERCENT = { min: 0, max: 100, step: 1, unit: '%' }
const UNITS: Record<string, string> = {
  ...{
    Humidity: '%',
    Moisture: '%',
    Illuminance: 'lx',
    CarbonDioxide: 'ppm',
    eCO2: 'ppm',
    TVOC: 'ppb',
    Distance: 'cm',
  },
  ...{ Power: 'W', ApparentPower: 'VA', ReactivePower: 'var', Voltage: 'V', Current: 'A', Frequency: 'Hz' },
}
const ENERGY_UNITS: Record<string, string> = { Total: 'kWh', Today: 'kWh', Yesterday: 'kWh' }

/** The control that a name stands for. `words` are its StateText, if it has announced that. */
export function controlNamed(
  name: string,
  { cmnd, stat }: Roots,
  words?: { off: string; on: string },
): Control | undefined {
  const [, kind, index = '', stop] = /^([a-z]+)([1-9]\d?)?(_stop)?$/.exec(name) ?? []
  const wired = (command: string, field = command) => ({
    commandTopic: cmnd + command,
    stateTopic: `${stat}RESULT`,
    field,
  })
  if (stop) {
    const button = { commandTopic: `${cmnd}ShutterStop${index}`, payload: '', actsOn: `shutter${index}` }
    return kind === 'shutter' && index ? { type: 'button', ...button } : undefined
  }
  switch (index ? `${kind}<n>` : kind) {
    case 'power<n>':
      return { type: 'switch', ...wired(`POWER${index}`), ...words }
    case 'shutter<n>':
      return { type: 'number', ...wired(`ShutterPosition${index}`, `Shutter${index}.Position`), ...PERCENT, moving: {} }
    // At 0 a light goes off, and keeps its level.
    case 'channel<n>':
      return { type: 'number', ...wired(`Channel${index}`), ...PERCENT, min: 1, actsOn: `power${index}` }
    case 'dimmer':
      return { type: 'number', ...wired('Dimmer'), ...PERCENT, min: 1 }
    case 'ct':
      return { type: 'number', ...wired('CT'), min: 153, max: 500, step: 1, unit: 'mired' }
    case 'fanspeed':
      return { type: 'number', ...wired('FanSpeed'), min: 0, max: 3, step: 1 }
    default:
      return undefined
  }
}

/** The units of the fields of a SENSOR message. */
export function readingsIn(sensors: JsonObject): Record<string, Reading> {
  const units: JsonObject = {
    ...UNITS,
    ...Object.fromEntries(['Temperature', 'DewPoint'].map((name) => [name, sensors.TempUnit === 'F' ? '°F' : '°C'])),
    ...Object.fromEntries(['Pressure', 'SeaPressure'].map((name) => [name, sensors.PressureUnit ?? 'hPa'])),
  }
  const readings: Record<string, Reading> = {}
  for (const [sensor, fields] of Object.entries(sensors)) {
    for (const [name, value] of Object.entries(isObject(fields) ? fields : {})) {
      const unit = own(units, name) ?? (sensor === 'ENERGY' ? own(ENERGY_UNITS, name) : undefined)
      const channels = Array.isArray(value) ? value.map((_each, index) => `.${index}`) : ['']
      if (typeof unit === 'string') for (const channel of channels) readings[`${sensor}.${name}${channel}`] = { unit }
    }
  }
  return readings
}
