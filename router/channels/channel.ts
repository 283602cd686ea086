import { X509Certificate } from 'node:crypto'
import { isRefusal, Refusal } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { Closed, OneOf, secret as secrecy } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { type Static, Type } from '../../common/typebox.js'
import { addressFault } from '../webhooks/addresses.js'
import { readWebhook, type Webhook, WebhookInput } from '../webhooks/webhook.js'

/** For each kind, the fields that it needs, and those that it may have. */
const FIELDS_BY_KIND = {
  ntfy: [['url'], ['token']],
  slack: [['url'], []],
  discord: [['url'], []],
  teams: [['url'], []],
  telegram: [['token', 'chatId'], ['url']],
  email: [['url', 'from', 'to'], ['caPem']],
  webhook: [['url'], ['headers', 'secret', 'body']],
} as const

export type ChannelKind = keyof typeof FIELDS_BY_KIND
const Kind = OneOf(Object.keys(FIELDS_BY_KIND) as ChannelKind[])

const TELEGRAM = 'https://api.telegram.org'
/** With a name before it or without. */
const MAIL_ADDRESS = /^(?:[^<>\p{Cc}]*<[^\s<>@,;]+@[^\s<>@,;]+>|[^\s<>@,;]+@[^\s<>@,;]+)$/u

const orNull = (maxLength: number, description: string, more?: object) =>
  Type.Optional(Type.Unsafe<string | null>({ type: ['string', 'null'], maxLength, description, ...more }))
const OF_KINDS = {
  url: orNull(4096, 'It may hold a secret, so it is never shown again', secrecy('path')),
  token: orNull(1024, "A Telegram bot's, or an access token for ntfy. It is never shown again", secrecy('value')),
  chatId: Type.Optional(Type.Unsafe<string | number>({ type: ['string', 'integer'], maxLength: 100 })),
  from: Type.Optional(Type.String({ maxLength: 500 })),
  to: Type.Optional(
    Type.Unsafe<string | string[]>({ type: ['string', 'array'], maxLength: 5000, items: { type: 'string' } }),
  ),
  caPem: orNull(65_536, "The CA of the mail server's certificate, if it is no public one"),
  headers: WebhookInput.properties.headers,
  secret: WebhookInput.properties.secret,
  body: WebhookInput.properties.body,
}
const IsDefault = Type.Optional(
  Type.Boolean({ description: "It gets the server's own alerts, and those of rules that name no channel" }),
)
const Name = Type.Unsafe<string>({
  type: 'string',
  pattern: '^ *[\\p{L}\\p{N}][\\p{L}\\p{N} _.:@+-]{0,63}$',
  patternHint: 'up to 64 letters, digits, spaces and _.:@+-',
})

export const NewChannel = Closed({ name: Name, kind: Kind, default: IsDefault, ...OF_KINDS })
export const ChannelEdit = Closed({ default: IsDefault, ...OF_KINDS })
export type NewChannel = Static<typeof NewChannel>
export type ChannelEdit = Static<typeof ChannelEdit>

export interface ChannelSettings {
  name: string
  kind: ChannelKind
  default: boolean
  /** As it was given, with any login in it. */
  url: string
  token?: string | undefined
  chatId?: string | undefined
  from?: string | undefined
  to?: string[] | undefined
  caPem?: string | undefined
  headers?: Record<string, string> | undefined
  secret?: string | undefined
  body?: Json | undefined
}

export interface Channel extends ChannelSettings {
  /** Owns its messages in the webhooks' queue, and tells it from an earlier one of its name. */
  uid: string
  createdAt: number
}

function refuse(field: string, cause: string): never {
  throw new Refusal('invalid_request', `${field}: ${cause}`, { field })
}

/** No error quotes the URL or a token. `old` gives a webhook's secret, if the input has none. */
export function readChannel(
  { name, kind, default: isDefault = false, ...given }: NewChannel,
  old?: Channel,
): ChannelSettings {
  const [needed, optional]: readonly (readonly string[])[] = FIELDS_BY_KIND[kind]
  const present = Object.entries(given).flatMap(([field, value]) => (value == null || value === '' ? [] : field))
  for (const field of needed ?? [])
    if (!present.includes(field)) refuse(field, `a channel of the kind ${kind} needs it`)
  const stray = present.find((field) => !needed?.includes(field) && !optional?.includes(field))
  if (stray) refuse(stray, `a channel of the kind ${kind} has no use for it`)
  const token = given.token?.trim() || undefined
  const basics = { name: name.trim(), kind, default: isDefault, url: given.url?.trim() || TELEGRAM }
  if (kind === 'email') return { ...basics, ...readMail(basics.url, given) }
  const settings: ChannelSettings = { ...basics, token, headers: given.headers, body: given.body ?? undefined }
  const { secret } = webhookOf({ ...settings, token: undefined, secret: given.secret || old?.secret })
  const { pathname, username } = new URL(settings.url)
  if (kind === 'webhook') return { ...settings, secret }
  if (kind === 'telegram') return { ...settings, ...readTelegram(token ?? '', String(given.chatId).trim()) }
  if (kind === 'ntfy' && !/\/[\w-]{1,64}\/?$/.test(pathname))
    refuse('url', 'it must end in the topic, of up to 64 letters, digits, _ and -, as https://ntfy.sh/my-topic does')
  if (token && !/^[!-~]+$/.test(token)) refuse('token', 'it must be one word of ASCII characters')
  if (token && username) refuse('token', 'the url has a login already')
  return settings
}

function readTelegram(token: string, chatId: string): Partial<ChannelSettings> {
  if (!/^(bot)?\d+:[\w-]+$/.test(token))
    refuse('token', 'it must be as BotFather gives it: digits, a colon, and letters')
  if (!/^(-?\d+|@\w+)$/.test(chatId))
    refuse('chatId', `it must be a number, or a channel's @name, not ${quote(chatId)}`)
  return { token: token.replace(/^bot/, ''), chatId }
}

function readMail(text: string, { from = '', to = [], caPem }: ChannelEdit): Partial<ChannelSettings> {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (!url?.hostname || !/^smtps?:$/.test(url.protocol) || url.pathname.length > 1 || url.search || url.hash)
    refuse(
      'url',
      'it must be like smtp://user:password@host:587 or smtps://host. Write a / ? # in the login as %2F %3F %23',
    )
  const fault = addressFault(url.hostname)
  if (fault) refuse('url', fault)
  const recipients = (typeof to === 'string' ? to.split(/[,;]/) : to).map((each) => each.trim()).filter(Boolean)
  if (recipients.length === 0 || recipients.length > 50) refuse('to', 'it must have from 1 to 50 addresses')
  for (const [field, address] of [['from', from.trim()], ...recipients.map((each) => ['to', each])] as const)
    if (!MAIL_ADDRESS.test(address ?? '')) refuse(field ?? '', `${quote(address)} is no mail address`)
  try {
    if (caPem) new X509Certificate(caPem)
  } catch {
    refuse('caPem', 'it must be a certificate, from -----BEGIN CERTIFICATE----- on')
  }
  return { from: from.trim(), to: recipients, caPem: caPem || undefined }
}

/** Every kind but mail is a webhook, under the same rules for its address. */
export function webhookOf({ url, headers, secret, body }: ChannelSettings): Webhook {
  try {
    return readWebhook({ url, body, ...(headers && { headers }), ...(secret && { secret }) } as Static<
      typeof WebhookInput
    >)
  } catch (error) {
    if (!isRefusal(error)) throw error
    const plain = (text: unknown): string => String(text).replace(/\bwebhook\./, '')
    throw new Refusal(error.code, plain(error.message), { field: plain(error.details?.field) })
  }
}

/** The input that would make this channel, secrets included. */
export function inputOf({ uid: _uid, createdAt: _createdAt, ...settings }: Channel): NewChannel {
  return JSON.parse(JSON.stringify(settings))
}

/** Of the URL only this is shown, since the rest is the credential for most services. */
export function serverOf({ url }: Channel): string {
  const { protocol, host } = new URL(url)
  return `${protocol}//${host}`
}

export function channelView(channel: Channel, failure: string | undefined): object {
  const { name, kind, chatId, from, to, body, createdAt } = channel
  return {
    ...{ name, kind, default: channel.default, server: serverOf(channel), chatId, from, to, body },
    ...{ hasToken: channel.token !== undefined, hasHeaders: Object.keys(channel.headers ?? {}).length > 0 },
    ...{ hasCa: channel.caPem !== undefined, failing: failure !== undefined, failure: failure ?? null },
    createdAt: isoTime(createdAt),
  }
}
