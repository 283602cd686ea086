import type { IncomingMessage } from 'node:http'
import { isForwarded } from '../../../common/addresses.js'
import { DAY, SECOND } from '../../../common/clock.js'
import { Refusal } from '../../../common/errors.js'
import { own } from '../../../common/json.js'

export const ALGORITHM = 'AWS4-HMAC-SHA256'
const SERVICES = ['iotdata', 'iotdevicegateway']
const LONGEST_EXPIRY_SECONDS = (7 * DAY) / SECOND
const CREDENTIAL = /^([^/]+)\/((\d{8})\/([\w-]{1,64})\/([\w-]{1,64})\/aws4_request)$/
const LONG_DATE = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/
const SESSION_TOKEN = 'X-Amz-Security-Token'

/** What a request says of its own signature. Nothing of it has been checked yet. */
export interface Signature {
  accessKeyId: string
  scope: string
  day: string
  region: string
  service: string
  longDate: string
  signedAt: number
  /** Only a presigned URL may have one. */
  lifetimeMs: number | undefined
  signedHeaders: string[]
  value: string
}

/** A request as its sender may have seen it when signing. */
export interface Reading {
  method: string
  path: string
  query: Record<string, string[]>
  headers: Record<string, string>
}

export function isSigned({ headers, url = '' }: IncomingMessage): boolean {
  return headers.authorization?.startsWith('AWS4-') === true || /[?&]X-Amz-Signature=/.test(url)
}

/** No message here repeats what was sent, since it goes into the log. */
function refuse(fault: string): never {
  throw new Refusal('unauthorized', `The signature is malformed: ${fault}`)
}

function split({ url = '' }: IncomingMessage): { path: string; query: URLSearchParams } {
  const mark = url.includes('?') ? url.indexOf('?') : url.length
  return { path: url.slice(0, mark), query: new URLSearchParams(url.slice(mark + 1)) }
}

export function signatureOf(request: IncomingMessage): Signature {
  const { authorization = '', 'x-amz-date': dateHeader } = request.headers
  const { path, query } = split(request)
  const isPresigned = !authorization.startsWith('AWS4-')
  const field = (name: string): string =>
    (isPresigned ? query.get(`X-Amz-${name}`) : new RegExp(`[ ,]${name}=([^ ,]*)`).exec(authorization)?.[1]) ?? ''

  if ((isPresigned ? field('Algorithm') : authorization.split(' ')[0]) !== ALGORITHM)
    refuse(`its algorithm must be ${ALGORITHM}`)
  const [, accessKeyId = '', scope = '', day = '', region = '', service = ''] =
    CREDENTIAL.exec(field('Credential')) ??
    refuse('its Credential must be <key id>/<day>/<region>/<service>/aws4_request')
  if (!SERVICES.includes(service)) refuse(`its service must be ${SERVICES.join(' or ')}`)
  const longDate = isPresigned ? field('Date') : String(dateHeader)
  const signedAt = LONG_DATE.test(longDate) ? Date.parse(longDate.replace(LONG_DATE, '$1-$2-$3T$4:$5:$6Z')) : Number.NaN
  if (Number.isNaN(signedAt) || !longDate.startsWith(day))
    refuse("X-Amz-Date must be like 20270101T080000Z, on its Credential's day")
  const expires = isPresigned ? query.get('X-Amz-Expires') : null
  if (expires !== null && !(/^\d+$/.test(expires) && Number(expires) <= LONGEST_EXPIRY_SECONDS))
    refuse(`X-Amz-Expires must be at most ${LONGEST_EXPIRY_SECONDS} seconds`)
  const signedHeaders = field('SignedHeaders').split(';')
  if (!signedHeaders.includes('host')) refuse('it must cover the header host')
  const value = field('Signature')
  if (!/^[0-9a-f]{64}$/.test(value)) refuse('its Signature must be 64 hexadecimal digits')
  // Signing leaves these out, so one signature would be good for other topics too.
  if (/\/\/|\/\.\.?(\/|$)/.test(path)) refuse('its path has an empty level, . or .. in it. Write the slashes as %2F')
  const lifetimeMs = expires === null ? undefined : Number(expires) * SECOND
  return { accessKeyId, scope, day, region, service, longDate, signedAt, lifetimeMs, signedHeaders, value }
}

/** The likeliest comes first. */
export function readingsOf(request: IncomingMessage, { signedHeaders }: Signature): Reading[] {
  const { method = '', headersDistinct } = request
  const { path, query } = split(request)
  const forwarded = (name: string): string | undefined =>
    isForwarded(request) ? headersDistinct[`x-forwarded-${name}`]?.[0]?.split(',')[0]?.trim() : undefined
  const prefix = forwarded('prefix')?.replace(/\/$/, '') ?? ''
  const host = forwarded('host') ?? request.headers.host ?? ''
  // The device SDKs sign a WebSocket's host without its port, and add a session token after signing.
  const hosts = new Set([host, host.replace(/:\d+$/, '')])
  const names = [...new Set(query.keys())]
  const nameLists = query.has(SESSION_TOKEN) ? [names, names.filter((name) => name !== SESSION_TOKEN)] : [names]
  const headers = Object.fromEntries(signedHeaders.map((name) => [name, own(headersDistinct, name)?.join(',') ?? '']))
  return [...hosts].flatMap((each) =>
    nameLists.map((list) => ({
      method,
      path: prefix + path,
      query: Object.fromEntries(list.map((name) => [name, query.getAll(name)])),
      headers: { ...headers, host: each },
    })),
  )
}
