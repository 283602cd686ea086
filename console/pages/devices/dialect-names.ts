import { own } from './readings'

const NAMES = {
  tasmota: 'Tasmota',
  shelly: 'Shelly',
  zigbee2mqtt: 'Zigbee2MQTT',
  homeassistant: 'Home Assistant discovery',
}

export const TOPIC_HINTS = {
  tasmota: 'Its Topic setting, such as tasmota_A1B2C3.',
  shelly: 'Its MQTT prefix, such as shellypro2-a1.',
  zigbee2mqtt: 'The base topic and its friendly name, such as zigbee2mqtt/Bed 3/valve.',
}

export function dialectName(dialect: string): string {
  return own(NAMES, dialect) ?? dialect
}
