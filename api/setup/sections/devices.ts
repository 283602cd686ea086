import { type DescribedRecord, type DescriptionEdit, isUnheard, type Patches } from '../../../access/description.js'
import { NewDevice, refusePaddedFilters } from '../../../access/devices.js'
import { type Device, refuseIfTaken } from '../../../access/principals.js'
import { newToken } from '../../../access/secrets.js'
import { Refusal } from '../../../common/errors.js'
import { Closed, type Complete } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { type Static, Type } from '../../../common/typebox.js'
import type { Services } from '../../api.js'
import { type Resource, unlessEmpty } from '../resource.js'

const DeviceEntry = Closed({
  ...NewDevice.properties,
  discovered: Type.Optional(
    Type.String({
      maxLength: 2000,
      description: 'Its key in GET /discovered, in a dialect whose devices have no topic',
    }),
  ),
})
type DeviceEntry = Static<typeof DeviceEntry>

const DEFAULTS = {
  ...{ name: null, groups: [], telemetryTopics: [], timeField: null, topic: null, carrier: null },
  ...{ minCommandIntervalMs: 0, completeOn: 'result' as const, signCommands: false },
}

/** What a device has announced changes by itself, so of its description only the user's overrides are given. */
function entryOf(device: Device): Complete<DeviceEntry> {
  const { topic, carrier, key, overrides } = device.described ?? {}
  const { controls, readings, availability, availabilityMode } = overrides ?? {}
  return {
    id: device.name,
    dialect: device.dialect,
    name: device.label ?? undefined,
    token: device.tokenHash,
    groups: unlessEmpty(device.groups),
    topics: unlessEmpty({
      publish: unlessEmpty(device.topics.publish),
      subscribe: unlessEmpty(device.topics.subscribe),
    }),
    telemetryTopics: unlessEmpty(device.telemetryTopics),
    timeField: device.timeField ?? undefined,
    minCommandIntervalMs: device.minCommandIntervalMs || undefined,
    completeOn: device.completeOn === DEFAULTS.completeOn ? undefined : device.completeOn,
    signCommands: device.signCommands || undefined,
    topic: topic ?? undefined,
    carrier: carrier ?? undefined,
    discovered: topic === null ? key : undefined,
    controls,
    readings,
    availability,
    availabilityMode,
  }
}

/** Has the device take what is announced under a key, now or later. */
function linked({ described, discovery, principals }: Services, device: Device, key: string | undefined): Device {
  const { name, dialect } = device
  if (key === undefined || key === device.described?.key) return device
  const refuse = (complaint: string): never => {
    throw new Refusal('invalid_request', `"discovered" ${complaint}`, { field: 'discovered' })
  }
  if (device.described?.topic !== null) refuse(`is not for the dialect ${dialect}`)
  if (!key.startsWith(`${dialect}:`))
    refuse(`must be a key that "signalbox discover" lists, which starts with "${dialect}:"`)
  const holder = principals.device(described.withKey(key)?.device.name ?? '')
  if (holder?.described?.key === key) refuse(`is that of the device ${quote(holder.name)}`)
  const blank = { ...(device.described as DescribedRecord), key, model: undefined, known: undefined }
  return { ...device, described: { ...blank, ...discovery.announcedAs(key, name) } }
}

/** An override of what a device has yet to announce cannot be checked, and is kept as it is given. */
function overridden({ devices }: Services, device: Device, edit: DescriptionEdit): Device {
  if (!isUnheard(device.described)) return devices.edited(device, edit)
  const wholes = (patches: Patches | null | undefined, ...needed: string[]): Patches =>
    Object.fromEntries(
      Object.entries(patches ?? {}).filter(([, patch]) => patch && needed.every((field) => field in patch)),
    )
  const checkable = {
    controls: wholes(edit.controls, 'type', 'commandTopic'),
    readings: wholes(edit.readings, 'topic'),
  }
  const described = devices.edited(device, { ...edit, ...checkable }).described as DescribedRecord
  const { overrides } = described
  const controls = unlessEmpty({ ...edit.controls, ...overrides.controls })
  const readings = unlessEmpty({ ...edit.readings, ...overrides.readings })
  return { ...device, described: { ...described, overrides: { ...overrides, controls, readings } } }
}

/** What no two devices may share. */
function claimOf({ dialect, described }: Device): string | undefined {
  return described?.topic
    ? `the ${dialect} topic ${quote(described.topic)}`
    : described?.key && `the key ${quote(described.key)}`
}

export const devices: Resource<typeof DeviceEntry, Device> = {
  section: 'devices',
  kind: 'device',
  key: 'id',
  schema: DeviceEntry,
  open(services) {
    const { devices, principals, dialects } = services
    const claims = new Map<string | undefined, string>()
    return {
      load: () => devices.all(),
      entryOf,
      draft({ id, discovered, controls, readings, availability, availabilityMode, ...fields }, _old, { reveal }) {
        const old = principals.device(id)
        if (!old) refuseIfTaken(principals.get(id))
        refusePaddedFilters(fields, old)
        const token = fields.token ?? (old ? undefined : newToken())
        if (token !== undefined && fields.token === undefined) reveal({ token })
        const base = old ?? devices.draft({ id, token })
        const plain = devices.edited(
          {
            ...base,
            topics: { publish: [], subscribe: [] },
            described: base.described && { ...base.described, overrides: {} },
          },
          { ...DEFAULTS, dialect: devices.dialectNames[0], ...fields },
        )
        const edit = { controls, readings, availability, availabilityMode }
        const device = overridden(services, linked(services, plain, discovered), edit)
        const rival = claims.get(claimOf(device))
        if (rival) throw new Refusal('already_exists', `The device ${quote(rival)} has ${claimOf(device)} too`)
        return device
      },
      stage(device, _old, { change }) {
        if (claimOf(device)) claims.set(claimOf(device), device.name)
        principals.stage(change, device.name, device)
      },
      remove: ({ name }, { change }) => principals.stage(change, name, undefined),
      warningOf(device) {
        const [misfit] = (isUnheard(device.described) && dialects.descriptionOf(device)?.unsupported) || []
        return (
          misfit && `It has not announced itself yet, so its override of ${quote(misfit.name)} could not be checked`
        )
      },
      afterCommit: (device, old) => (old ? undefined : devices.prepare(device)),
    }
  },
}
