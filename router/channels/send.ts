import { unescape as unescapeUrl } from 'node:querystring'
import type { Principals } from '../../access/principals.js'
import { DAY, SECOND } from '../../common/clock.js'
import { isRefusal } from '../../common/errors.js'
import { isoTime } from '../../common/time.js'
import type { DeviceState } from '../devices/device-state.js'
import { deviceInScope, fillBody } from '../templates/templates.js'
import { type Answer, type Call, post } from '../webhooks/post.js'
import { type Channel, webhookOf } from './channel.js'
import { FORMATS, type Request } from './formats.js'
import { sendMail } from './mail.js'
import type { Message } from './message.js'

/** Any other answer from 300 to 499 would be the same the next time. */
const WORTH_ANOTHER_TRY = [408, 425, 429]

interface Parts {
  principals: Principals
  state: DeviceState
  zone: string
}

/** One attempt. It rejects only if the store cannot be read. */
export async function sendOver(
  parts: Parts,
  channel: Channel,
  { webhookId, ...message }: Message & { webhookId: string },
  call: Call,
): Promise<Answer> {
  const { kind } = channel
  const secrets = secretsOf(channel)
  if (kind === 'email') return sendMail(channel, message, webhookId, { ...call, secrets })
  let request: Request
  try {
    request = kind === 'webhook' ? await asWebhook(parts, channel, message, call) : FORMATS[kind](channel, message)
  } catch (error) {
    if (!isRefusal(error, 'invalid_request')) throw error
    return { status: null, error: error.message, isFinal: true }
  }
  const webhook = webhookOf(channel)
  const url = new URL(webhook.url)
  request.address?.(url)
  const headers = [...webhook.headers, ...Object.entries(request.headers ?? {})]
  const target = { ...webhook, url: url.href, headers, secret: channel.secret }
  return judged(await post(target, { webhookId, body: request.body }, { ...call, secrets }))
}

/** With a template of its own, `alert` stands for all that the message tells. */
async function asWebhook(parts: Parts, { body }: Channel, message: Message, { clock }: Call): Promise<Request> {
  const { title, text, link, count, alerts } = message
  if (body === undefined) return { body: JSON.stringify({ title, text, link: link ?? null, count, alerts }) }
  const device = parts.principals.device(alerts[0]?.deviceId ?? '')
  const scope = {
    device: device && deviceInScope(device),
    state: device && (await parts.state.of(device.name)),
    alert: { ...alerts[0], title, message: text, link },
    firedAt: alerts[0]?.startedAt ?? isoTime(clock.now()),
  }
  return { body: fillBody(body, scope, parts.zone, 'body') }
}

function judged(reply: Answer): Answer {
  const { status, error, answer = '', retryAfterMs } = reply
  // Teams' older connectors pass a limit on in the body of a 200.
  if (status === 200 && /endpoint returned HTTP error 429/.test(answer))
    return { status: 429, error: 'The service answered 429', answer }
  if (status === null || error === null) return reply
  // Telegram and Discord give it in the body.
  const seconds = Number(/"retry_after": ?([\d.]+)/.exec(answer)?.[1] ?? 0)
  return {
    ...{ status, answer, error: `${error.replace('receiver', 'service')}${answer && `: ${answer}`}` },
    retryAfterMs: Math.max(retryAfterMs ?? 0, Math.min(Math.ceil(seconds * SECOND) || 0, DAY)),
    isFinal: status < 500 && !WORTH_ANOTHER_TRY.includes(status),
  }
}

/** What a service may repeat in its answer, longest first. A short part of a path is a plain word, unless it is the last. */
function secretsOf(channel: Channel): string[] {
  const { pathname, searchParams, password, username } = new URL(channel.url)
  const steps = pathname.split('/').filter(Boolean)
  const login = Buffer.from(unescapeUrl(`${username}:${password}`)).toString('base64')
  const parts = [
    ...steps.filter((step, index) => step.length >= 9 || index === steps.length - 1),
    ...[...searchParams.values()].filter(({ length }) => length >= 9),
    ...Object.values(channel.headers ?? {}).flatMap((value) => value.split(' ')),
    ...[password || username, (password || username) && login, channel.token ?? '', channel.token?.split(':')[1] ?? ''],
  ]
  return parts.flatMap((part) => [part, unescapeUrl(part)]).sort((a, b) => b.length - a.length)
}
