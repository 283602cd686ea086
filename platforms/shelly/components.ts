import type { Control, Reading } from '../../access/description.js'
import { isObject, type Json, type JsonObject, own } from '../../common/json.js'

/* A Shelly's status has a key for each component, such as `switch:0`. Here that is `switch0`. */

/** The components that can be switched, with the names of their methods. */
const METHODS: Record<string, string> = { switch: 'Switch', light: 'Light', rgb: 'RGB', rgbw: 'RGBW', cct: 'CCT' }
/** Of these, only a few fields are worth a place in history. */
const KEPT_FIELDS: Record<string, string[]> = {
  ...{ sys: ['uptime', 'restart_required'], wifi: ['rssi'] },
  ...{
    ble: [],
    bthome: [],
    cloud: [],
    eth: [],
    knx: [],
    matter: [],
    modbus: [],
    mqtt: [],
    script: [],
    ws: [],
    zigbee: [],
  },
}
const DROPPED_FIELDS = ['id', 'output', 'by_minute', 'minute_ts']
const UNITS: [field: RegExp, unit: string][] = [
  [/(\.apower|act_power)$/, 'W'],
  [/aprt_power$/, 'VA'],
  [/(voltage|\.V)$/, 'V'],
  [/current$/, 'A'],
  [/freq$/, 'Hz'],
  [/(aenergy\.total|_energy|total_act(_ret)?)$/, 'Wh'],
  [/\.tC$/, '°C'],
  [/\.tF$/, '°F'],
  [/\.(rh|percent|current_pos|brightness)$/, '%'],
  [/\.lux$/, 'lx'],
  [/\.rssi$/, 'dBm'],
  [/\.uptime$/, 's'],
]

/** It answers on `<src>/rpc`. This keeps that under its own prefix, where its rights most likely are. */
export function sourceOf(prefix: string): string {
  return `${prefix}/signalbox`
}

export function request(prefix: string, id: string, method: string, params?: JsonObject): JsonObject {
  return { id, src: sourceOf(prefix), method, ...(params && { params }) }
}

export function controlNamed(name: string, prefix: string): Control | undefined {
  const [, kind = '', index, part] = /^([a-z]+)(0|[1-9]\d{0,2})(?:_([a-z]+))?$/.exec(name) ?? []
  const wired = (method: string, params: JsonObject, field: string) => ({
    commandTopic: `${prefix}/rpc`,
    payload: request(prefix, '{{ requestId }}', method, { id: Number(index), ...params }),
    stateTopic: `${prefix}/events/rpc`,
    field: `params.${kind}:${index}.${field}`,
  })
  const percent = { type: 'number', min: 0, max: 100, step: 1, unit: '%', actsOn: kind + index } as const
  const value = '{{ value }}'
  if (kind === 'cover' && part === 'position')
    return { ...percent, ...wired('Cover.GoToPosition', { pos: value }, 'current_pos'), moving: {} }
  if (kind === 'cover' && !part) {
    return {
      type: 'choice',
      ...wired(value, {}, 'state'),
      options: ['open', 'close', 'stop'],
      sends: { open: 'Cover.Open', close: 'Cover.Close', stop: 'Cover.Stop' },
      states: { close: 'closed', stop: null },
      moving: { open: 'opening', close: 'closing' },
    }
  }
  const method = own(METHODS, kind)
  if (method && !part)
    return { type: 'switch', ...wired(`${method}.Set`, { on: value }, 'output'), on: true, off: false }
  if (method && kind !== 'switch' && part === 'brightness')
    return { ...percent, ...wired(`${method}.Set`, { brightness: value }, 'brightness') }
  return undefined
}

export function controlsIn(status: JsonObject, prefix: string): Record<string, Control> {
  const names = Object.entries(status).flatMap(([key, fields]) => {
    if (!isObject(fields) || !key.includes(':')) return []
    const name = key.replace(':', '')
    const hasPosition = fields.pos_control === true || typeof fields.current_pos === 'number'
    return [
      name,
      ...('brightness' in fields ? [`${name}_brightness`] : []),
      ...(hasPosition ? [`${name}_position`] : []),
    ]
  })
  return Object.fromEntries(
    names.flatMap((name) => {
      const control = controlNamed(name, prefix)
      return control ? [[name, control]] : []
    }),
  )
}

/** Each by its whole dotted name, so that a notification of one field, or of one channel, leaves the others as they are. */
export function fieldsIn(status: JsonObject): JsonObject {
  const flat = (path: string, value: Json): [string, Json][] => {
    if (!isObject(value)) return value !== null ? [[path, value]] : path.endsWith('.errors') ? [[path, []]] : []
    return Object.entries(value).flatMap(([key, each]) =>
      DROPPED_FIELDS.includes(key) ? [] : flat(`${path}.${key}`, each),
    )
  }
  return Object.fromEntries(
    Object.entries(status).flatMap(([key, fields]) => {
      if (!isObject(fields)) return []
      const kept = own(KEPT_FIELDS, key.split(':')[0] as string)
      return flat(
        key.replace(':', ''),
        Object.fromEntries(Object.entries(fields).filter(([name]) => kept?.includes(name) ?? true)),
      )
    }),
  )
}

export function readingsOf(fields: JsonObject): Record<string, Reading> {
  return Object.fromEntries(
    Object.keys(fields).flatMap((name) => {
      const unit = UNITS.find(([pattern]) => pattern.test(name))?.[1]
      return unit ? [[name, { unit }]] : []
    }),
  )
}
