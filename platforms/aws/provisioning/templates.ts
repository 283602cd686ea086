import type { CertificateAuthority } from '../../../access/certificates/authority.js'
import { describeCertificate } from '../../../access/certificates/fingerprint.js'
import { type Devices, refusePaddedFilters } from '../../../access/devices.js'
import { newestFirst, type Principals, type RegisteredCertificate } from '../../../access/principals.js'
import { newToken } from '../../../access/secrets.js'
import { Refusal } from '../../../common/errors.js'
import { KeyedMutex } from '../../../common/keyed-mutex.js'
import { Closed } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { isoTime } from '../../../common/time.js'
import { type Static, Type } from '../../../common/typebox.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Table } from '../../../runtime/table.js'
import { DevicePattern, IdPattern, type Patterns, sampleDevice } from './parameters.js'

const DEFAULT_MAX_DEVICES = 10_000

export const NewTemplate = Closed({
  name: Type.String({ pattern: '^[A-Za-z0-9_-]{1,36}$', patternHint: '1 to 36 of A-Z a-z 0-9 _ -' }),
  deviceId: IdPattern,
  device: Type.Optional(DevicePattern),
  maxDevices: Type.Optional(Type.Integer({ minimum: 1, description: `${DEFAULT_MAX_DEVICES} unless given` })),
  claimCertificatePem: Type.Optional(Type.String({ description: 'The one in your firmware. Without it, one is made' })),
})

export interface Template extends Patterns {
  name: string
  uid: string
  maxDevices: number
  claimCertificate: RegisteredCertificate
  /** Signs its ownership tokens. */
  secret: string
  createdAt: string
}

interface Claim {
  certificatePem: string
  privateKeyPem: string
}

interface Parts {
  runtime: Runtime
  principals: Principals
  devices: Devices
  authority: CertificateAuthority
}

/** The name under which all the holders of a template's claim are logged in. */
export function claimantOf(template: string): string {
  return `(claim ${template})`
}

/** The register of provisioning templates. */
export class Templates {
  readonly table: Table<Template>
  readonly #parts: Parts
  readonly #byFingerprint = new Map<string, Template>()
  readonly #byClaimant = new Map<string, Template>()
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
    this.table = new Table(parts.runtime, 'provisioning-template')
  }

  start(): Promise<void> {
    this.table.changed.listen((row, old) => {
      if (old) this.#byFingerprint.delete(old.claimCertificate.fingerprint)
      if (old) this.#byClaimant.delete(claimantOf(old.name))
      if (row) this.#byFingerprint.set(row.claimCertificate.fingerprint, row)
      if (row) this.#byClaimant.set(claimantOf(row.name), row)
    })
    this.#parts.devices.beforeCertificate((fingerprint) => this.#refuseIfClaim(fingerprint))
    return this.table.start()
  }

  get isEmpty(): boolean {
    return this.#byClaimant.size === 0
  }

  get(name: string): Template {
    const template = this.table.get(name)
    if (!template) throw new Refusal('unknown_template', `There is no provisioning template ${quote(name)}`)
    return template
  }

  all(): Template[] {
    return newestFirst(this.table.all())
  }

  withClaim(fingerprint: string): Template | undefined {
    return this.#byFingerprint.get(fingerprint)
  }

  ofClaimant(name: string): Template | undefined {
    return this.#byClaimant.get(name)
  }

  async create(fields: Static<typeof NewTemplate>): Promise<{ template: Template; claim: Claim | undefined }> {
    const { runtime, principals, devices, authority } = this.#parts
    const { name, deviceId, device = {}, maxDevices = DEFAULT_MAX_DEVICES, claimCertificatePem } = fields
    refusePaddedFilters(device)
    const { dialect } = devices.draft(sampleDevice({ deviceId, device }))
    const claim =
      claimCertificatePem === undefined ? await authority.issueDeviceCertificate(`Claim ${name}`) : undefined
    const claimCertificate = describeCertificate(claimCertificatePem ?? claim?.certificatePem ?? '')
    const { fingerprint } = claimCertificate
    const make = (existing: Template | undefined): Template => {
      if (existing) throw new Refusal('already_exists', `There is already a provisioning template ${quote(name)}`)
      this.#refuseIfClaim(fingerprint)
      const holder = principals.deviceWithCertificate(fingerprint)
      if (holder)
        throw new Refusal('already_exists', `That certificate is registered to the device ${quote(holder.name)}`)
      return {
        ...{ name, deviceId, maxDevices, claimCertificate },
        device: device.dialect === undefined ? device : { ...device, dialect },
        uid: runtime.ids.next(),
        secret: newToken(),
        createdAt: isoTime(runtime.clock.now()),
      }
    }
    return { template: await this.#mutex.run(fingerprint, () => this.table.update(name, make)), claim }
  }

  async remove(name: string): Promise<Template> {
    const template = this.get(name)
    await this.table.update(name, () => undefined)
    return template
  }

  #refuseIfClaim(fingerprint: string): void {
    const template = this.withClaim(fingerprint)
    if (template)
      throw new Refusal('already_exists', `That certificate is the claim of the template ${quote(template.name)}`)
  }
}
