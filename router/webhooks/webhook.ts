import { randomBytes } from 'node:crypto'
import { validateHeaderName, validateHeaderValue } from 'node:http'
import { unescape as unescapeUrl } from 'node:querystring'
import { Refusal } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { AnyJson, Closed, secret as secrecy } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { type Static, Type } from '../../common/typebox.js'
import { checkTemplates, isJsonText } from '../templates/templates.js'
import { addressFault } from './addresses.js'

const SECRET_PREFIX = 'whsec_'
const BASE64 = /^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$/
const OWN_HEADERS =
  /^(webhook-(id|timestamp|signature)|host|content-length|transfer-encoding|connection|upgrade|expect)$/

export const WebhookInput = Closed({
  url: Type.String({ maxLength: 4096, ...secrecy('path') }),
  headers: Type.Optional(
    Type.Unsafe<Record<string, string>>({
      type: 'object',
      maxProperties: 50,
      additionalProperties: { type: 'string', maxLength: 8192, ...secrecy('value') },
    }),
  ),
  secret: Type.Optional(
    Type.String({
      maxLength: 1024,
      description: 'Without one, one is made and shown this once',
      ...secrecy('credential'),
    }),
  ),
  body: Type.Optional(
    Type.Unsafe<Json>({
      ...AnyJson,
      description: 'Text, or JSON whose strings are templates. null is the standard body',
    }),
  ),
})

export interface Webhook {
  url: string
  /** With names in lower case. */
  headers: [name: string, value: string][]
  secret: string
  body?: Json | undefined
}

function refuse(field: string, cause: string): never {
  throw new Refusal('invalid_request', `webhook.${field}: ${cause}`, { field: `webhook.${field}` })
}

/** No error quotes the URL, a header's value or the secret, since each may be a credential. */
export function readWebhook(
  { url: text, headers, secret, body }: Static<typeof WebhookInput>,
  current?: Webhook,
): Webhook {
  const url = URL.canParse(text.trim()) ? new URL(text.trim()) : undefined
  if (!url || !/^https?:$/.test(url.protocol)) refuse('url', 'it must be a URL that starts with http:// or https://')
  const fault = addressFault(url.hostname)
  if (fault) refuse('url', fault)
  // They cannot be read back, so an edit keeps them. But what was meant for one server is not sent to another.
  const kept = current && new URL(current.url).origin === url.origin ? current.headers : []
  const all = new Map(headers ? Object.entries(headers).map(readHeader) : kept)
  if (url.username || url.password) {
    if (headers && all.has('authorization')) refuse('url', 'it has a login, and "headers" has another')
    const login = unescapeUrl(`${url.username}:${url.password}`)
    all.set('authorization', `Basic ${Buffer.from(login).toString('base64')}`)
    Object.assign(url, { username: '', password: '' })
  }
  if (body !== undefined) checkTemplates(body, 'webhook.body')
  return {
    url: url.href,
    // Not everyone is shown it, so an edit keeps it.
    body: body === undefined ? current?.body : (body ?? undefined),
    headers: [...all],
    secret: secret === undefined ? (current?.secret ?? newSecret()) : readSecret(secret),
  }
}

function readHeader([givenName, givenValue]: [string, string]): [string, string] {
  const [name, value] = [givenName.trim().toLowerCase(), givenValue.trim()]
  if (OWN_HEADERS.test(name)) refuse('headers', `${quote(name)} is set by the server`)
  try {
    validateHeaderName(name)
    validateHeaderValue(name, value)
  } catch {
    refuse('headers', `the name or the value of ${quote(givenName)} has a character that HTTP does not allow`)
  }
  return [name, value]
}

function newSecret(): string {
  return SECRET_PREFIX + randomBytes(32).toString('base64')
}

function readSecret(given: string): string {
  const secret = given.trim()
  if (secret.startsWith(SECRET_PREFIX) && !/^[A-Za-z0-9+/]+={0,2}$/.test(secret.slice(SECRET_PREFIX.length)))
    refuse('secret', `what follows ${SECRET_PREFIX} must be base64`)
  if (keyOf(secret).length === 0) refuse('secret', 'it is empty. Leave it out to have one made')
  return secret
}

/** As the libraries of Standard Webhooks read a secret. Other text is what they call a raw one. */
export function keyOf(secret: string): Buffer {
  if (secret.startsWith(SECRET_PREFIX)) return Buffer.from(secret.slice(SECRET_PREFIX.length), 'base64')
  return Buffer.from(secret, BASE64.test(secret) ? 'base64' : 'utf8')
}

export function contentTypeOf({ body }: Pick<Webhook, 'body'>): string {
  return typeof body === 'string' && !isJsonText(body) ? 'text/plain; charset=utf-8' : 'application/json'
}

/** The path of a URL is often its credential, so only admins see more than the server's name. */
export function webhookView({ url, headers, body }: Webhook, isForAdmin: boolean): object {
  return {
    url: isForAdmin ? url : new URL(url).origin,
    hasHeaders: headers.length > 0,
    body: isForAdmin ? body : undefined,
  }
}
