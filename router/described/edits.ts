import type { DescribedRecord, DescriptionEdit, Overrides, Patches } from '../../access/description.js'
import type { Device, Principals } from '../../access/principals.js'
import type { BrokerPort } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { isSameJson, type JsonObject, own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import type { Dialects } from '../dialects/dialects.js'
import { notLoaded } from '../dialects/missing.js'
import { checkAvailability, checkControl, checkReading, checkTopic, MAX_CONTROLS } from './checks.js'
import type { DescribedDevices } from './described-devices.js'
import { patched, usualControl, withoutOverrides } from './descriptions.js'
import type { Described, Firmware } from './firmware.js'

interface Parts {
  principals: Principals
  broker: BrokerPort
  dialects: Dialects
  described: DescribedDevices
  /** What has been announced on a topic. */
  announcedOn(dialect: string, topic: string, id: string): Partial<DescribedRecord> | undefined
}

function refuse(field: string, complaint: string): never {
  throw new Refusal('invalid_request', `"${field}" ${complaint}`, { field })
}

/** What a user's edit makes of a device's description. `device` has its new dialect, and the record that still holds. */
export function editDescription(parts: Parts, device: Device, edit: DescriptionEdit): DescribedRecord | undefined {
  const { dialects } = parts
  const firmware = dialects.firmware(device.dialect)
  if (!firmware) {
    const [given] = Object.entries(edit).find(([, value]) => value !== undefined && value !== null) ?? []
    if (given && device.described) throw notLoaded(device.dialect)
    if (given) refuse(given, `is for the dialects ${dialects.firmwareNames.join(', ')}, not for ${device.dialect}`)
    return device.described
  }
  const old = device.described ?? { topic: null, carrier: null, overrides: {} }
  const { topic = old.topic, carrier = old.carrier } = edit
  if (carrier !== null && carrier !== old.carrier) checkCarrier(parts, device, carrier)
  const record = device.described && topic === old.topic ? old : moved(parts, device, firmware, topic)
  const base = withoutOverrides(device, { ...old, ...record }, firmware)
  return { ...record, carrier, overrides: overridesOf(base, old.overrides, edit) }
}

function checkCarrier({ principals, broker }: Parts, device: Device, name: string): void {
  if (name === device.name || principals.get(name) || broker.bridges.list().some((each) => each.name === name)) return
  refuse('carrier', `must name a user, a device or a bridge, and there is no ${quote(name)}`)
}

/** Nothing that was known under another topic holds. */
function moved(
  { principals, described, announcedOn }: Parts,
  device: Device,
  { name, exampleTopic }: Firmware,
  topic: string | null,
): Omit<DescribedRecord, 'carrier' | 'overrides'> {
  const blank = { topic, key: undefined, model: undefined, known: undefined }
  if (!exampleTopic)
    return topic === null ? blank : refuse('topic', `is not for the dialect ${name}, whose controls name theirs`)
  if (topic === null) refuse('topic', `is required in the dialect ${name}, such as ${quote(exampleTopic)}`)
  checkTopic('topic', topic)
  const holder = described.withTopic(name, topic)?.device.name ?? device.name
  // It may have given the topic up in the same change.
  if (holder !== device.name && principals.device(holder)?.described?.topic === topic)
    throw new Refusal('already_exists', `The device ${quote(holder)} has the topic ${quote(topic)}`, { field: 'topic' })
  return { ...blank, ...announcedOn(name, topic, device.name) }
}

/** Only what differs from the firmware's own is kept, so that a form which is saved whole freezes nothing. */
function overridesOf(base: Described, old: Overrides, edit: DescriptionEdit): Overrides {
  const { availability = old.availability ?? null, availabilityMode = old.availabilityMode } = edit
  const listed = availability && checkAvailability(availability)
  const controls = repatched(old.controls, edit.controls, (name) => usualControl(base, name), checkControl)
  const readings = repatched(old.readings, edit.readings, (name) => own(base.readings, name), checkReading)
  for (const [field, patches] of Object.entries({ controls, readings }))
    if (Object.keys(patches ?? {}).length > MAX_CONTROLS) refuse(field, `may have ${MAX_CONTROLS} at most`)
  return {
    ...(controls && { controls }),
    ...(readings && { readings }),
    ...(listed && !isSameJson(listed, base.availability) && { availability: listed }),
    ...(availabilityMode && availabilityMode !== base.availabilityMode && { availabilityMode }),
  }
}

function repatched(
  old: Patches | undefined,
  edit: Patches | null | undefined,
  find: (name: string) => object | undefined,
  check: (name: string, item: unknown) => object,
): Patches | undefined {
  const patches = new Map(Object.entries(edit === null ? {} : (old ?? {})))
  for (const [name, fields] of Object.entries(edit ?? {})) {
    const usual = find(name)
    const wanted = fields && check(name, patched(usual, { ...patches.get(name), ...fields }))
    const patch = wanted && differences(usual ?? {}, wanted)
    if (usual ? patch && Object.keys(patch).length === 0 : !patch) patches.delete(name)
    else patches.set(name, patch)
  }
  return patches.size > 0 ? Object.fromEntries(patches) : undefined
}

function differences(usual: object, wanted: object): JsonObject {
  const [from, to] = [usual as JsonObject, wanted as JsonObject]
  const keys = Object.keys({ ...to, ...from }).filter((key) => !isSameJson(from[key], to[key]))
  return Object.fromEntries(keys.map((key) => [key, to[key] ?? null]))
}
