import type { Control, Unsupported } from '../../access/description.js'
import type { JsonObject } from '../../common/json.js'
import { textOf, unreadable } from '../../router/dialects/dialect.js'
import type { Announcer, Found } from '../../router/discovery/found.js'
import { addressIn, announcedObject, listIn, objectIn } from '../announcements.js'
import { controlNamed, readingsIn } from './controls.js'
import { PREFIX, rootsOf, topicsOf } from './topics.js'

const [RELAY, LIGHT, SHUTTER] = [1, 2, 3]
/** By the number of a light's channels. */
const [HAS_WHITES, HAS_COLOUR] = [
  [2, 5],
  [3, 4, 5],
]

export const announcer: Announcer = {
  dialect: 'tasmota',
  filters: ['tasmota/discovery/+/config', 'tasmota/discovery/+/sensors'],
  read({ topic, payload }) {
    const [, , key = '', kind] = topic.split('/')
    const body = announcedObject(payload)
    if (!body) return { found: [] }
    return {
      found: [
        kind === 'config'
          ? foundIn(key, body)
          : { key, part: kind, description: { readings: readingsIn(objectIn(body.sn)) } },
      ],
    }
  },
}

function foundIn(key: string, config: JsonObject): Found {
  const name = textOf(config.t)
  if (!name) throw unreadable('It has no topic, "t"')
  const topic = topicIn(config, name, key)
  const prefixes = listIn(config.tp).map(String)
  const roots = rootsOf(topic, prefixes.length === 3 ? prefixes : undefined)
  const [off = 'OFF', on = 'ON'] = listIn(config.state).map(textOf)
  const names = listIn(config.fn).map(textOf)
  const controls: Record<string, Control> = {}
  const unsupported: Unsupported[] = []
  const add = (control: string, more?: Partial<Control>): void => {
    const usual = controlNamed(control, roots, { on, off })
    if (usual) controls[control] = { ...usual, ...more }
  }
  const relays = listIn(config.rl)
  const hasChannels = objectIn(config.so)[68] === 1
  for (const [index, kind] of relays.entries()) {
    if (kind === RELAY || kind === LIGHT) add(`power${index + 1}`, names[index] ? { label: names[index] } : {})
    if (kind === LIGHT && hasChannels) add(`channel${index + 1}`)
  }
  // A shutter has two relays, which must not be switched by themselves.
  for (let shutter = 1; shutter <= relays.filter((kind) => kind === SHUTTER).length / 2; shutter++) {
    add(`shutter${shutter}`)
    add(`shutter${shutter}_stop`)
  }
  const channels = relays.includes(LIGHT) && !hasChannels ? Number(config.lt_st) : 0
  const light = { actsOn: `power${relays.indexOf(LIGHT) + 1}` }
  if (channels > 0) add('dimmer', light)
  if (HAS_WHITES.includes(channels)) add('ct', light)
  if (HAS_COLOUR.includes(channels)) unsupported.push({ name: 'color', reason: "Send Tasmota's own command Color" })
  if (config.if === 1) add('fanspeed')
  const description = {
    ...topicsOf(roots, textOf(config.onln), textOf(config.ofln)),
    controls,
    unsupported,
    isComplete: true,
  }
  // Every device is called Tasmota until it is given a name.
  const label = config.dn === 'Tasmota' ? undefined : textOf(config.dn)
  return { key, topic, idHint: name, name: label, model: textOf(config.md), addresses: addressIn(key), description }
}

/** The bare Topic if FullTopic is the usual one. */
function topicIn(config: JsonObject, name: string, key: string): string {
  const pattern = textOf(config.ft) ?? `${PREFIX}/%topic%/`
  const tokens: Record<string, string> = {
    topic: name,
    hostname: textOf(config.hn) ?? '',
    id: textOf(config.mac) ?? key,
  }
  const full = (pattern.includes(PREFIX) ? pattern : `${pattern}/${PREFIX}`)
    .replace(/%(topic|hostname|id)%/g, (_all, token: string) => tokens[token] as string)
    .replace(/\/{2,}/g, '/')
    .replace(/\/$/, '')
  return full.startsWith(`${PREFIX}/`) && !full.includes(PREFIX, 1) ? full.slice(PREFIX.length + 1) : full
}
