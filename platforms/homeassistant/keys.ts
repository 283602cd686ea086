import { isObject, type Json, type JsonObject, own } from '../../common/json.js'

/* Discovery's keys may be shortened, mostly word by word. Only those that are read here need to come out right. */

const WORDS: Record<string, string> = {
  ...{ t: 'topic', tpl: 'template', cmd: 'command', stat: 'state', val: 'value', pl: 'payload', avty: 'availability' },
  ...{
    avail: 'available',
    bri: 'brightness',
    scl: 'scale',
    clr: 'color',
    fx: 'effect',
    pos: 'position',
    osc: 'oscillation',
  },
  ...{
    pct: 'percentage',
    pr: 'preset',
    spd: 'speed',
    rng: 'range',
    dir: 'direction',
    meas: 'measurement',
    mirs: 'mireds',
  },
  ...{
    cls: 'close',
    clsd: 'closed',
    prs: 'press',
    unlk: 'unlock',
    jam: 'jammed',
    ops: 'options',
    ent: 'entity',
    cat: 'category',
  },
  ...{
    dev: 'device',
    o: 'origin',
    cmps: 'components',
    p: 'platform',
    ids: 'identifiers',
    cns: 'connections',
    mdl: 'model',
  },
  ...{ cod: 'code', form: 'format', whit: 'white' },
}
const KEYS: Record<string, string> = {
  ...{ sup_clrm: 'supported_color_modes', sw: 'sw_version', migr_discvry: 'migrate_discovery' },
  ...{ pos: 'reports_position', clr_temp_k: 'color_temp_kelvin', min_k: 'min_kelvin', max_k: 'max_kelvin' },
}

export function expanded(config: JsonObject): JsonObject {
  return Object.fromEntries(
    Object.entries(config).map(([short, value]) => {
      const key = own(KEYS, short) ?? short.replace(/[^_]+/g, (word) => own(WORDS, word) ?? word)
      const inner = (each: Json): Json => (isObject(each) ? expanded(each) : each)
      if (!['device', 'origin', 'availability'].includes(key)) return [key, value]
      return [key, Array.isArray(value) ? value.map(inner) : inner(value)]
    }),
  )
}

/** A `~` at either end of a topic stands for the value of the key `~`. */
export function withBase(config: JsonObject, base = config['~']): JsonObject {
  if (typeof base !== 'string') return config
  return Object.fromEntries(
    Object.entries(config).map(([key, value]) => {
      if (key === 'availability')
        return [key, [value].flat().map((each) => (isObject(each) ? withBase(each, base) : each))]
      return [key, key.endsWith('topic') && typeof value === 'string' ? value.replace(/^~|~$/g, () => base) : value]
    }),
  )
}
