import { Refusal } from '../common/errors.js'
import { heapHasRoom, noMemory } from '../common/heap.js'
import { KeyedMutex } from '../common/keyed-mutex.js'
import { Closed, NullableLabel, OneOf, secret } from '../common/shapes.js'
import type { Signal } from '../common/signal.js'
import { quote } from '../common/text.js'
import { isoTime } from '../common/time.js'
import { filterFault, refusePadded } from '../common/topics.js'
import { type Static, Type } from '../common/typebox.js'
import { choiceOf } from '../common/validation.js'
import type { Runtime } from '../runtime/runtime.js'
import type { CertificateAuthority } from './certificates/authority.js'
import { describeCertificate } from './certificates/fingerprint.js'
import { DESCRIPTION_FIELDS, type DescribedRecord, type DescriptionEdit } from './description.js'
import {
  type Device,
  newestFirst,
  type Principals,
  type RegisteredCertificate,
  refuseIfTaken,
  type TopicLists,
} from './principals.js'
import { hashToken, newToken } from './secrets.js'
import { checkTelemetryTopics, filterOf, TelemetryTopics, TimeField } from './telemetry-topics.js'

/** As ids, these would collide with other routes and topics. */
export const RESERVED_IDS = ['batch', 'schedule', 'scheduled', 'heartbeat', 'from-device', 'to-device']

export const Filters = Type.Array(Type.String(), { maxItems: 200 })
export const DeviceToken = Type.String({ minLength: 1, maxLength: 4096, ...secret('credential') })

const EDITABLE = {
  dialect: Type.Optional(Type.String({ description: 'One of those that GET /me lists. The first is the default' })),
  name: Type.Optional(NullableLabel),
  groups: Type.Optional(Type.Array(Type.String({ minLength: 1, maxLength: 128 }), { maxItems: 100 })),
  topics: Type.Optional(Closed({ publish: Type.Optional(Filters), subscribe: Type.Optional(Filters) })),
  telemetryTopics: Type.Optional(TelemetryTopics),
  timeField: Type.Optional(TimeField),
  minCommandIntervalMs: Type.Optional(Type.Integer({ minimum: 0, maximum: 86_400_000 })),
  completeOn: Type.Optional(OneOf(['result', 'ack', 'delivery'])),
  signCommands: Type.Optional(Type.Boolean()),
  token: Type.Optional(DeviceToken),
  ...DESCRIPTION_FIELDS,
}

export const DeviceEdit = Closed(EDITABLE)
export const NewDevice = Closed({
  id: Type.String({
    pattern: '^(?!d:)[A-Za-z0-9][A-Za-z0-9:_.-]{0,127}$',
    patternHint: '1 to 128 of A-Z a-z 0-9 : _ . - that start with a letter or digit, but not with "d:"',
  }),
  ...EDITABLE,
})

/** What the register needs to know of dialects. */
export interface DialectRules {
  /** Those that are loaded. The first is the default. */
  readonly names: readonly string[]
  /** What a device may use beside its shadows. */
  topicsOf(device: Device): TopicLists
  whyUnsignable(dialect: string): string | undefined
  /** Fires with the name of a dialect whose topics may have changed. */
  readonly changed: Signal<[string]>
}

interface Parts {
  runtime: Runtime
  principals: Principals
  authority: CertificateAuthority
  dialects: DialectRules
}

export function unknownDevice(id: string): Refusal {
  return new Refusal('unknown_device', `There is no device ${quote(id)}`)
}

export function checkFilters(lists: Partial<TopicLists>, field: string): void {
  for (const filter of [...(lists.publish ?? []), ...(lists.subscribe ?? [])]) {
    const fault = filterFault(filter)
    if (fault) throw new Refusal('invalid_topic', `${field}: ${fault}`, { field })
  }
}

type FilterFields = Pick<Static<typeof DeviceEdit>, 'topics' | 'telemetryTopics'>

/** For what someone has typed. A stored template is not held to it. */
export function refusePaddedFilters({ topics = {}, telemetryTopics = [] }: FilterFields, stored?: Device): void {
  for (const right of ['publish', 'subscribe'] as const)
    refusePadded(`topics.${right}`, topics[right] ?? [], stored?.topics[right])
  refusePadded('telemetryTopics', telemetryTopics.map(filterOf), stored?.telemetryTopics?.map(filterOf))
}

/** The register of devices and their credentials. */
export class Devices {
  /** The router's. It gives what an edit makes of a device's description, and throws for one that cannot work. */
  editDescription = (device: Device, _edit: DescriptionEdit): DescribedRecord | undefined => device.described
  readonly #parts: Parts
  readonly #certificateChecks: ((fingerprint: string) => void)[] = []
  readonly #byFingerprint = new KeyedMutex()
  readonly #preparations: ((device: Device) => Promise<void>)[] = []

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get dialectNames(): readonly string[] {
    return this.#parts.dialects.names
  }

  /** Adds a step that a new device's creator waits for. */
  afterCreate(prepare: (device: Device) => Promise<void>): void {
    this.#preparations.push(prepare)
  }

  /** Adds a check that throws for a certificate which has another use. */
  beforeCertificate(check: (fingerprint: string) => void): void {
    this.#certificateChecks.push(check)
  }

  get(id: string): Device {
    return asDevice(this.#parts.principals.device(id), id)
  }

  all(): Device[] {
    return newestFirst(this.#parts.principals.all().filter((row) => row.kind === 'device'))
  }

  async create({
    token = newToken(),
    ...fields
  }: Static<typeof NewDevice>): Promise<{ device: Device; token: string }> {
    refusePaddedFilters(fields)
    if (!heapHasRoom('lasting')) throw noMemory('another device')
    const draft = this.draft({ ...fields, token })
    const device = await this.#parts.principals.update(draft.name, (row) => {
      refuseIfTaken(row)
      return draft
    })
    await this.prepare(device)
    return { device, token }
  }

  /** Follows the storing of a new device. */
  async prepare(device: Device): Promise<void> {
    for (const prepare of this.#preparations) await prepare(device)
  }

  /** A new device, checked but not stored. */
  draft({ id, token = newToken(), ...edit }: Static<typeof NewDevice>, described?: DescribedRecord): Device {
    const { runtime } = this.#parts
    if (RESERVED_IDS.includes(id)) {
      throw new Refusal('invalid_request', `"id" may not be any of ${RESERVED_IDS.join(', ')}`, { field: 'id' })
    }
    const blank: Device = {
      kind: 'device',
      name: id,
      uid: runtime.ids.next(),
      tokenHash: '',
      createdAt: isoTime(runtime.clock.now()),
      label: null,
      dialect: this.dialectNames[0] as string,
      groups: [],
      topics: { publish: [], subscribe: [] },
      certificate: null,
      minCommandIntervalMs: 0,
      completeOn: 'result',
      signCommands: false,
    }
    return this.edited(described ? { ...blank, dialect: edit.dialect ?? '', described } : blank, { ...edit, token })
  }

  edit(id: string, edit: Static<typeof DeviceEdit>): Promise<Device> {
    return this.#revise(id, (device) => {
      refusePaddedFilters(edit, device)
      return this.edited(device, edit)
    })
  }

  async remove(id: string): Promise<Device> {
    const device = this.get(id)
    await this.#revise(id, () => undefined)
    return device
  }

  async replaceToken(id: string, token = newToken()): Promise<{ device: Device; token: string }> {
    return { device: await this.edit(id, { token }), token }
  }

  async issueCertificate(id: string): Promise<{ certificatePem: string; privateKeyPem: string; fingerprint: string }> {
    const issued = await this.#parts.authority.issueDeviceCertificate(this.get(id).name)
    return { ...issued, ...(await this.registerCertificate(id, issued.certificatePem)) }
  }

  /** Refuses one that no device may have. */
  readCertificate(pem: string): RegisteredCertificate {
    const certificate = describeCertificate(pem)
    for (const check of this.#certificateChecks) check(certificate.fingerprint)
    return certificate
  }

  /** A device has one certificate: this replaces the last. */
  async registerCertificate(id: string, pem: string): Promise<{ fingerprint: string }> {
    const certificate = this.readCertificate(pem)
    await this.#byFingerprint.run(certificate.fingerprint, () =>
      this.#revise(id, (device) => {
        const holder = this.#parts.principals.deviceWithCertificate(certificate.fingerprint)
        if (holder && holder.name !== id) {
          throw new Refusal('already_exists', `That certificate is registered to the device ${quote(holder.name)}`)
        }
        return { ...device, certificate }
      }),
    )
    return certificate
  }

  removeCertificate(id: string): Promise<Device> {
    return this.#revise(id, (device) => ({ ...device, certificate: null }))
  }

  #revise<Next extends Device | undefined>(id: string, revise: (device: Device) => Next): Promise<Next> {
    return this.#parts.principals.update(id, (row) => revise(asDevice(row?.kind === 'device' ? row : undefined, id)))
  }

  /** The device as an edit would leave it. Nothing is stored. */
  edited(device: Device, edit: Static<typeof DeviceEdit>): Device {
    const { topic, carrier, controls, readings, availability, availabilityMode, ...rest } = edit
    const { name, topics = {}, token, groups, ...plain } = rest
    const { dialectNames } = this
    // A device may keep a dialect that is not loaded.
    if (plain.dialect !== undefined && plain.dialect !== device.dialect) {
      const message = `"dialect" must be one of ${dialectNames.join(', ')}, not ${quote(plain.dialect)}`
      const dialect = choiceOf(dialectNames, plain.dialect)
      if (!dialect) throw new Refusal('invalid_request', message, { field: 'dialect' })
      plain.dialect = dialect
    }
    const objection =
      (plain.signCommands ?? device.signCommands) && this.#parts.dialects.whyUnsignable(plain.dialect ?? device.dialect)
    if (objection) throw new Refusal('invalid_request', objection, { field: 'signCommands' })
    checkFilters(topics, 'topics')
    checkTelemetryTopics(plain.telemetryTopics)
    const { dialect = device.dialect } = plain
    const described = this.editDescription(
      { ...device, dialect, described: dialect === device.dialect ? device.described : undefined },
      { topic, carrier, controls, readings, availability, availabilityMode } as DescriptionEdit,
    )
    return {
      ...device,
      ...plain,
      ...((described ?? device.described) && { described }),
      label: name === undefined ? device.label : name,
      groups: groups ? [...new Set(groups.map(groupName))] : device.groups,
      topics: { ...device.topics, ...topics },
      tokenHash: token === undefined ? device.tokenHash : hashToken(token, device.uid),
    }
  }
}

/** A group's name is the same however its accents were typed. */
export function groupName(typed: string): string {
  return typed.trim().normalize('NFC')
}

export function emptyGroupWarning(principals: Principals, groups: string[]): string | undefined {
  const empty = new Set(groups.map(groupName))
  for (const row of empty.size > 0 ? principals.all() : []) {
    if (row.kind === 'device') for (const group of row.groups) empty.delete(group)
    if (empty.size === 0) break
  }
  return empty.size > 0 ? `No device is in the group ${[...empty].map(quote).join(' or ')}` : undefined
}

function asDevice(device: Device | undefined, id: string): Device {
  if (!device) throw unknownDevice(id)
  return device
}
