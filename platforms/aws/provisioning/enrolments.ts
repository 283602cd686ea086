import type { Static } from 'typebox'
import type { Audit } from '../../../access/audit.js'
import type { Devices, NewDevice } from '../../../access/devices.js'
import type { Device, Principals, RegisteredCertificate, User } from '../../../access/principals.js'
import type { BrokerPort } from '../../../broker/port.js'
import { Refusal } from '../../../common/errors.js'
import { KeyedMutex } from '../../../common/keyed-mutex.js'
import { quote } from '../../../common/text.js'
import { Change, retryOnConflict } from '../../../persistence/change.js'
import type { Activity } from '../../../router/devices/activity.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { claimantOf, type Template, type Templates } from './templates.js'

/** Each enrolment raises this record's version, so two nodes cannot both give away the last place, or one certificate. */
const GUARD_KEY = 'meta/enrolments'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  devices: Devices
  audit: Audit
  activity: Activity
  templates: Templates
}

interface Application {
  template: Template
  wanted: Static<typeof NewDevice>
  certificate: RegisteredCertificate
  address: string
}

/** Makes devices of claimants. */
export class Enrolments {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()
  /** By the template's name, so that one which is made again still counts its devices. */
  readonly #counts = new Map<string, number>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { principals } = this.#parts
    for (const row of principals.all()) this.#count(row, 1)
    principals.changed.listen((row, old) => {
      this.#count(old, -1)
      this.#count(row, 1)
    })
  }

  stop(): Promise<void> {
    return this.#mutex.idle()
  }

  countOf({ name }: Template): number {
    return this.#counts.get(name) ?? 0
  }

  /** Open are a device that waits for its first certificate, and one whose unit may have missed the reply. */
  isOpenTo(template: Template, { name, certificate, enrolment }: Device): boolean {
    if (this.#parts.activity.hasBeenSeen(name)) return false
    if (!enrolment) return certificate === null
    return enrolment.through === template.name && enrolment.fingerprint === certificate?.fingerprint
  }

  /** When this resolves, the certificate works on every node. */
  async enrol(application: Application): Promise<void> {
    const { runtime, devices } = this.#parts
    const created = await this.#mutex.run('', () => retryOnConflict(() => this.#attempt(application)))
    await runtime.nodes.appliedEverywhere()
    if (created) await devices.prepare(created)
  }

  /** Gives the device if it is a new one. */
  async #attempt(application: Application): Promise<Device | undefined> {
    const { runtime, principals, audit } = this.#parts
    const { template, wanted, certificate, address } = application
    const { fingerprint } = certificate
    const guard = await runtime.store.get(GUARD_KEY)
    await runtime.nodes.appliedHere()
    const holder = principals.deviceWithCertificate(fingerprint)
    // The same request again.
    if (holder?.name === wanted.id) return undefined
    if (holder) throw new Refusal('conflict', 'This certificate is registered to another device. Create a new one')
    const existing = principals.device(wanted.id)
    this.#check(application, existing)
    const device = { ...this.#shape(wanted, existing), certificate, enrolment: { through: template.name, fingerprint } }
    const change = new Change().put(GUARD_KEY, '', guard?.version ?? 0)
    principals.stage(change, device.name, device)
    const details = { address, fingerprint }
    audit.stage(change, { actor: claimantOf(template.name), action: 'device.provision', target: device.name, details })
    await runtime.store.commit(change)
    return existing ? undefined : device
  }

  #check({ template, wanted: { id } }: Application, existing: Device | undefined): void {
    const { principals, broker, templates } = this.#parts
    if (templates.table.get(template.name)?.uid !== template.uid)
      throw new Refusal('forbidden', 'The template has been deleted')
    // A device owns the client id and the name that are its id, and would put whoever has them out.
    const isTaken = existing
      ? !this.isOpenTo(template, existing)
      : principals.get(id) !== undefined || broker.holderOf(id) !== undefined || broker.peersOf(id).length > 0
    if (isTaken) throw new Refusal('forbidden', `The id ${quote(id)} is in use, and a claim cannot take it over`)
    if (!existing?.enrolment && this.countOf(template) >= template.maxDevices)
      throw new Refusal('forbidden', `The template has made its ${template.maxDevices} devices (maxDevices)`)
  }

  /** What an admin has given a device stays. */
  #shape(wanted: Application['wanted'], existing: Device | undefined): Device {
    const { devices } = this.#parts
    if (!existing) return devices.draft(wanted)
    if (existing.enrolment) return this.#unchanged(wanted, existing)
    const { id: _, groups = [], topics, ...rest } = wanted
    const merged = (right: 'publish' | 'subscribe'): string[] => [
      ...new Set([...existing.topics[right], ...(topics?.[right] ?? [])]),
    ]
    return devices.edited(existing, {
      ...rest,
      groups: [...existing.groups, ...groups],
      topics: { publish: merged('publish'), subscribe: merged('subscribe') },
    })
  }

  /** A second try may ask for nothing new, or it could collect groups and topics without end. */
  #unchanged(wanted: Application['wanted'], existing: Device): Device {
    const { groups, topics } = this.#parts.devices.draft(wanted)
    const isWithin = (asked: string[], held: string[]): boolean => asked.every((each) => held.includes(each))
    const { publish, subscribe } = existing.topics
    if (isWithin(groups, existing.groups) && isWithin(topics.publish, publish) && isWithin(topics.subscribe, subscribe))
      return existing
    throw new Refusal('forbidden', `${quote(wanted.id)} has been provisioned with other parameters`)
  }

  #count(row: Device | User | undefined, step: number): void {
    const through = row?.kind === 'device' ? row.enrolment?.through : undefined
    if (through !== undefined) this.#counts.set(through, (this.#counts.get(through) ?? 0) + step)
  }
}
