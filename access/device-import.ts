import { setImmediate as nextTurn } from 'node:timers/promises'
import { isRefusal, Refusal } from '../common/errors.js'
import { heapHasRoom, noMemory } from '../common/heap.js'
import { Closed } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { Type } from '../common/typebox.js'
import { checker } from '../common/validation.js'
import { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Audit } from './audit.js'
import type { DeviceRow } from './device-file.js'
import { type Devices, NewDevice, refusePaddedFilters } from './devices.js'
import { type Device, type Principals, refuseIfTaken } from './principals.js'
import { newToken } from './secrets.js'

const ROWS_A_TURN = 100
/** Of the heap, for the commit and the reply, beside the reply's copy of each row's text. */
const BYTES_A_ROW = 300
const FAULTS_IN_MESSAGE = 10
const FAULTS_IN_DETAILS = 1000

const checkRow = checker(Closed({ ...NewDevice.properties, certificatePem: Type.Optional(Type.String()) }))

interface Parts {
  runtime: Runtime
  principals: Principals
  devices: Devices
  audit: Audit
}

export interface ImportOptions {
  actor: string
  /** For the rows that name none. */
  dialect?: string | undefined
  dryRun?: boolean | undefined
}

interface Fault {
  row: number
  code: string
  message: string
}

interface Draft {
  row: number
  device: Device
  /** Only if it was made here. */
  token: string | undefined
}

export interface ImportedDevice {
  id: string
  name: string | null
  dialect: string
  groups: string[]
  token?: string | undefined
}

/** Adds all the devices in one commit, or none, and then names each row that is at fault. */
export async function importDevices(
  parts: Parts,
  rows: DeviceRow[],
  options: ImportOptions,
): Promise<ImportedDevice[]> {
  const { runtime, principals, devices, audit } = parts
  if (rows.length === 0) throw new Refusal('invalid_request', 'The file has no devices in it')
  const drafts: Draft[] = []
  const faults: Fault[] = []
  let bytesToCome = 0
  const change = new Change()
  /** By id and by certificate. */
  const firstRows = new Map<string, number>()
  for (const [index, given] of rows.entries()) {
    if (index % ROWS_A_TURN === 0) {
      await nextTurn()
      if (!heapHasRoom(index === 0 ? 'lasting' : 'passing', bytesToCome))
        throw noMemory(`these ${rows.length} devices at once, so none was added`)
    }
    try {
      const draft = draftOf(devices, given, options.dialect)
      checkUnique(draft, firstRows)
      checkFree(principals, draft.device)
      drafts.push(draft)
      principals.stageNew(change, draft.device.name, draft.device)
      bytesToCome += BYTES_A_ROW + JSON.stringify([draft.device.name, draft.device.label, draft.device.groups]).length
    } catch (error) {
      if (!isRefusal(error)) throw error
      faults.push({ row: given.row, code: error.code, message: error.message })
    }
  }
  if (faults.length > 0) throw refusalOf(faults)
  if (!options.dryRun) {
    // The commit checks the ids again, but nothing stored keeps a certificate to one device.
    for (const { device } of drafts) if (device.certificate) checkFree(principals, device)
    const details = { devices: drafts.length }
    await runtime.store.commit(
      audit.stage(change, { actor: options.actor, action: 'device.import', target: 'workspace', details }),
    )
    await runtime.nodes.appliedEverywhere()
    for (let start = 0; start < drafts.length; start += ROWS_A_TURN) {
      await Promise.all([
        nextTurn(),
        ...drafts.slice(start, start + ROWS_A_TURN).map(({ device }) => devices.prepare(device)),
      ])
    }
  }
  return drafts.map(({ device: { name: id, label: name, dialect, groups }, token }) => {
    return { id, name, dialect, groups, token: options.dryRun ? undefined : token }
  })
}

function draftOf(devices: Devices, { row, fields, fault }: DeviceRow, dialect: string | undefined): Draft {
  if (fault) throw new Refusal('invalid_request', fault)
  const { certificatePem, ...given } = checkRow(fields)
  refusePaddedFilters(given)
  const token = given.token === undefined ? newToken() : undefined
  const device = devices.draft({ ...(dialect && { dialect }), ...given, token: given.token ?? (token as string) })
  if (certificatePem !== undefined) device.certificate = devices.readCertificate(certificatePem)
  return { row, device, token }
}

function checkUnique({ row, device: { name, certificate } }: Draft, firstRows: Map<string, number>): void {
  const claims = [
    [`the id ${quote(name)}`, `id ${name}`],
    ...(certificate ? [['its certificate', certificate.fingerprint]] : []),
  ]
  for (const [what, key = ''] of claims) {
    if (firstRows.has(key)) throw new Refusal('invalid_request', `${what} is in row ${firstRows.get(key)} too`)
    firstRows.set(key, row)
  }
}

function checkFree(principals: Principals, { name, certificate }: Device): void {
  refuseIfTaken(principals.get(name))
  const holder = certificate && principals.deviceWithCertificate(certificate.fingerprint)
  if (holder) throw new Refusal('already_exists', `That certificate is registered to the device ${quote(holder.name)}`)
}

function refusalOf(faults: Fault[]): Refusal {
  const errors = faults.slice(0, FAULTS_IN_DETAILS)
  const named = errors.slice(0, FAULTS_IN_MESSAGE).map(({ row, message }) => `Row ${row}: ${message}.`)
  const more = faults.length > named.length ? [`And ${faults.length - named.length} more rows.`] : []
  const code = faults.every((fault) => fault.code === 'already_exists') ? 'already_exists' : 'invalid_request'
  return new Refusal(code, ['No device was added.', ...named, ...more].join(' '), { errors })
}
