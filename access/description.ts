import type { JsonObject } from '../common/json.js'
import { Closed, Label, OneOf } from '../common/shapes.js'
import { type Static, Type } from '../common/typebox.js'

/* What the register keeps of a device whose firmware has topics of its own. `router/described/` acts on it. */

export type Scalar = string | number | boolean

const Scalar = Type.Unsafe<Scalar>({ type: ['string', 'number', 'boolean'], maxLength: 1000 })
const Scalars = Type.Array(Scalar, { maxItems: 1000 })
const ByOption = Type.Unsafe<Record<string, Scalar>>({ type: 'object', additionalProperties: Scalar })
const Topic = Type.String({ maxLength: 1000 })
const Field = Type.String({ minLength: 1, maxLength: 500, description: 'A dotted path. Without it, the whole payload' })

const SHOWN = {
  label: Type.Optional(Label),
  unit: Type.Optional(Label),
  category: Type.Optional(OneOf(['config', 'diagnostic'])),
}
const ON_OR_OFF = {
  on: Type.Optional(Scalar),
  off: Type.Optional(Scalar),
  /** What any other report means. */
  otherwise: Type.Optional(Type.Boolean()),
}

export const Control = Closed({
  type: OneOf(['switch', 'number', 'choice', 'text', 'button']),
  commandTopic: Topic,
  payload: Type.Optional(Type.Unsafe<string | JsonObject>({ type: ['string', 'object'], maxLength: 4000 })),
  stateTopic: Type.Optional(Topic),
  field: Type.Optional(Field),
  ...SHOWN,
  ...ON_OR_OFF,
  stateOn: Type.Optional(Scalar),
  stateOff: Type.Optional(Scalar),
  min: Type.Optional(Type.Number()),
  max: Type.Optional(Type.Number()),
  step: Type.Optional(Type.Number({ exclusiveMinimum: 0 })),
  options: Type.Optional(Scalars),
  /** What is sent for an option, and what is then reported, where that is not the option itself. `null` is nothing. */
  sends: Type.Optional(ByOption),
  states: Type.Optional(
    Type.Unsafe<Record<string, Scalar | null>>({
      type: 'object',
      additionalProperties: { type: ['string', 'number', 'boolean', 'null'] },
    }),
  ),
  /** It takes time to get there. By option, or `on` and `off`: what it reports on the way. */
  moving: Type.Optional(ByOption),
  /** Reports that say that it cannot get there. */
  faults: Type.Optional(Scalars),
  /** Another control that moves the same thing, so that a newer command to either overtakes an older to the other. */
  actsOn: Type.Optional(Label),
  silentIfUnchanged: Type.Optional(Type.Boolean()),
})
export type Control = Static<typeof Control>

/** Without a topic, it only says how to show a field that comes with the device's telemetry. */
export const Reading = Closed({
  topic: Type.Optional(Topic),
  field: Type.Optional(Field),
  scale: Type.Optional(Type.Number()),
  ...SHOWN,
  ...ON_OR_OFF,
})
export type Reading = Static<typeof Reading>

export const AvailabilityTopic = Closed({
  topic: Topic,
  field: Type.Optional(Field),
  online: Type.Optional(Scalar),
  offline: Type.Optional(Scalar),
  optional: Type.Optional(Type.Boolean({ description: 'It counts only once something has come on it' })),
  settleSeconds: Type.Optional(
    Type.Number({ minimum: 0, maximum: 600, description: 'How long commands still wait after it is back' }),
  ),
})
export type AvailabilityTopic = Static<typeof AvailabilityTopic>

export const AVAILABILITY_MODES = ['all', 'any', 'latest'] as const

export interface Unsupported {
  name: string
  reason: string
}

export interface Description {
  controls: Record<string, Control>
  readings: Record<string, Reading>
  availability: AvailabilityTopic[]
  availabilityMode: (typeof AVAILABILITY_MODES)[number]
  /** Further filters on which it reports, and on which it is commanded. */
  reportTopics: string[]
  commandTopics: string[]
  /** What it has announced, and is not understood. */
  unsupported: Unsupported[]
  /** It has no controls but these. */
  isComplete?: boolean | undefined
}

/** By name, the fields that differ from the firmware's. `null` takes a field away, or the whole. */
export type Patches = Record<string, JsonObject | null>

export interface Overrides extends Partial<Pick<Description, 'availability' | 'availabilityMode'>> {
  controls?: Patches
  readings?: Patches
}

export interface DescribedRecord {
  topic: string | null
  /** The only user, device or bridge whose messages and subscriptions count. */
  carrier: string | null
  /** Its entry in discovery. */
  key?: string | undefined
  model?: string | undefined
  /** From its announcement, or failing that from its reports. */
  known?: Partial<Description> | undefined
  overrides: Overrides
}

/** Whether it has yet to announce or report what it has, as on a server that has just been set up. */
export function isUnheard(record: DescribedRecord | undefined): boolean {
  return record !== undefined && !record.known && (record.topic !== null || record.key !== undefined)
}

const NullableText = Type.Unsafe<string | null>({ type: ['string', 'null'], minLength: 1, maxLength: 1000 })
const patches = (what: string) =>
  Type.Unsafe<Patches | null>({
    type: ['object', 'null'],
    additionalProperties: { type: ['object', 'null'] },
    description: `By name. The fields are laid over those that the ${what} has, and null removes one, or the ${what}`,
  })

export const DESCRIPTION_FIELDS = {
  topic: Type.Optional(NullableText),
  carrier: Type.Optional(NullableText),
  controls: Type.Optional(patches('control')),
  readings: Type.Optional(patches('reading')),
  availability: Type.Optional(
    Type.Unsafe<AvailabilityTopic[] | null>({ type: ['array', 'null'], items: AvailabilityTopic, maxItems: 20 }),
  ),
  availabilityMode: Type.Optional(OneOf(AVAILABILITY_MODES)),
}
const DescriptionEdit = Closed(DESCRIPTION_FIELDS)
export type DescriptionEdit = Static<typeof DescriptionEdit>
