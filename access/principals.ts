import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Runtime } from '../runtime/runtime.js'
import { Table } from '../runtime/table.js'
import type { DescribedRecord } from './description.js'
import type { TelemetryTopic } from './telemetry-topics.js'

export interface TopicLists {
  publish: string[]
  subscribe: string[]
}

export interface RegisteredCertificate {
  fingerprint: string
  subject: string
  expiresAt: string
}

interface Identity {
  name: string
  /** Tells this one from an earlier device or user of the same name. */
  uid: string
  tokenHash: string
  createdAt: string
}

export interface Device extends Identity {
  kind: 'device'
  label: string | null
  dialect: string
  groups: string[]
  topics: TopicLists
  /** Further filters whose messages count as its telemetry. */
  telemetryTopics?: TelemetryTopic[]
  /** Where a reading has its own time. */
  timeField?: string | null
  /** Only in a dialect whose devices are described. */
  described?: DescribedRecord | undefined
  certificate: RegisteredCertificate | null
  minCommandIntervalMs: number
  completeOn: 'result' | 'ack' | 'delivery'
  signCommands: boolean
  /** For a device that enrolled by itself: through what, and with which certificate. */
  enrolment?: { through: string; fingerprint: string }
}

export interface User extends Identity {
  kind: 'user'
  role: string
  passwordHash: string | null
  /** Its password and token open nothing but MQTT. */
  mqttOnly?: boolean
}

/** Devices and users share one table, since they share one namespace. */
export class Principals extends Table<Device | User> {
  /** Users by the hash of their token, and devices by the fingerprint of their certificate. */
  readonly #byCredential = new Map<string, string>()

  constructor(runtime: Runtime) {
    super(runtime, 'principal')
    this.changed.listen((row, old) => {
      if (old) this.#byCredential.delete(credentialOf(old))
      if (row && credentialOf(row)) this.#byCredential.set(credentialOf(row), row.name)
    })
  }

  device(id: string): Device | undefined {
    const row = this.get(id)
    return row?.kind === 'device' ? row : undefined
  }

  user(name: string): User | undefined {
    const row = this.get(name)
    return row?.kind === 'user' ? row : undefined
  }

  userWithToken(tokenHash: string): User | undefined {
    return this.user(this.#byCredential.get(tokenHash) ?? '')
  }

  deviceWithCertificate(fingerprint: string): Device | undefined {
    return this.device(this.#byCredential.get(fingerprint) ?? '')
  }
}

function credentialOf(row: Device | User): string {
  return row.kind === 'user' ? row.tokenHash : (row.certificate?.fingerprint ?? '')
}

export function refuseIfTaken(row: Device | User | undefined): void {
  if (row) throw new Refusal('already_exists', `There is already a ${row.kind} named ${quote(row.name)}`)
}

/** Rows are made in order of `uid`. */
export function newestFirst<Row extends { uid: string }>(rows: Row[]): Row[] {
  return rows.sort((a, b) => (a.uid < b.uid ? 1 : -1))
}
