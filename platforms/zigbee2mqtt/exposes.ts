import type { Control, Description, Reading, Scalar } from '../../access/description.js'
import { type Json, type JsonObject, own, setOwn } from '../../common/json.js'
import { isScalar } from '../../router/described/values.js'
import { textOf } from '../../router/dialects/dialect.js'
import { listIn, objectIn } from '../announcements.js'

/** The bits of an expose's `access`. */
const [IS_PUBLISHED, CAN_BE_SET] = [1, 2]

type Exposed = Pick<Description, 'controls' | 'readings' | 'unsupported'>

export function wired(topic: string, property: string, hasState = true) {
  const state = hasState && { stateTopic: topic, field: property }
  return { commandTopic: `${topic}/set`, payload: { [property]: '{{ value }}' }, ...state }
}

/** What a device's `exposes` say of it. `topic` is the one on which it reports. */
export function describeExposes(exposes: Json[], topic: string): Exposed {
  const all: Exposed = { controls: {}, readings: {}, unsupported: [] }
  for (const expose of exposes.map(objectIn)) {
    // A light, a cover and the like are only groups of features.
    const features = expose.property === undefined ? listIn(expose.features).map(objectIn) : [expose]
    const main = textOf(features.find(({ name }) => name === 'state')?.property)
    for (const feature of features) add(all, feature, topic, { kind: textOf(expose.type), main })
  }
  return { ...all, unsupported: [...new Map(all.unsupported.map((each) => [each.name, each])).values()] }
}

function add(
  all: Exposed,
  feature: JsonObject,
  topic: string,
  group: { kind?: string | undefined; main?: string | undefined },
): void {
  const property = textOf(feature.property)
  if (property === undefined || own(all.controls, property)) return
  const access = Number(feature.access)
  const shown = shownOf(feature)
  if (!(access & CAN_BE_SET)) {
    if (access & IS_PUBLISHED) setOwn(all.readings, property, shown)
    return
  }
  const hasState = (access & IS_PUBLISHED) !== 0
  const values = typed(feature)
  if (!values) {
    all.unsupported.push({
      name: property,
      reason: `A ${feature.type} takes several values at once. Publish it to ${topic}/set`,
    })
    return
  }
  const control: Control = { ...values, ...wired(topic, property, hasState), ...shown }
  const moves = ['brightness', 'position', 'speed'].includes(String(feature.name))
  if (moves && group.main !== undefined) control.actsOn = group.main
  if (group.kind === 'cover' && hasState && control.type === 'number') control.moving = {}
  // No report says that it has stopped, and "toggle" is no state.
  const stateless = control.options?.filter(
    (option) => /^toggle$/i.test(String(option)) || (group.kind === 'cover' && option === 'STOP'),
  )
  if (hasState && stateless?.length) control.states = Object.fromEntries(stateless.map((option) => [option, null]))
  delete all.readings[property]
  setOwn(all.controls, property, control)
}

function shownOf({ label, unit, category, endpoint }: JsonObject): Reading {
  const shown: Reading = {}
  if (typeof label === 'string') shown.label = endpoint === undefined ? label : `${label} ${endpoint}`
  if (typeof unit === 'string' && unit !== '') shown.unit = unit
  if (category === 'config' || category === 'diagnostic') shown.category = category
  return shown
}

function typed(feature: JsonObject): Omit<Control, 'commandTopic'> | undefined {
  const { type, value_on: on, value_off: off, value_min: min, value_max: max, value_step: step } = feature
  const numbers = Object.entries({ min, max, step }).filter(([, value]) => typeof value === 'number')
  switch (type) {
    case 'binary':
      return { type: 'switch', on: on as Scalar, off: off as Scalar }
    case 'numeric':
      return { type: 'number', ...Object.fromEntries(numbers) }
    case 'enum':
      return { type: 'choice', options: [...new Set(listIn(feature.values).filter(isScalar))] }
    case 'text':
      return { type: 'text' }
    default:
      return undefined
  }
}
