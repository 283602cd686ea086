import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'

/* Stand-ins that refuse what each service's documentation says that it refuses, and give what a reader would see. */

const refuse = (status, body) => ({ status, body: typeof body === 'string' ? body : JSON.stringify(body) })
const jsonIn = ({ headers, body }) => {
  try {
    return headers['content-type'] === 'application/json' ? JSON.parse(body) : undefined
  } catch {}
}

export const SERVICES = {
  ntfy: {
    channel: (url) => ({ url: `${url}/my-secret-topic/`, token: 'tk_secrettoken' }),
    limit: refuse(429, { code: 42901, http: 429, error: 'limit reached: too many requests' }),
    final: refuse(403, { code: 40301, http: 403, error: 'forbidden' }),
    take({ url, headers, body }) {
      if (!/^\/[-\w]{1,64}$/.test(url)) return refuse(404, { code: 40401 })
      if (headers.authorization !== 'Bearer tk_secrettoken') return refuse(403, { code: 40301 })
      if (Buffer.byteLength(body) >= 4096) return refuse(400, { code: 40014, error: 'attachments not allowed' })
      const title = headers.title.replace(/^=\?UTF-8\?B\?(.*)\?=$/, (_, code) => Buffer.from(code, 'base64').toString())
      return {
        status: 200,
        body: JSON.stringify({ topic: url.slice(1) }),
        shown: [title, body, headers.click].join('\n'),
      }
    },
  },
  slack: {
    channel: (url) => ({ url: `${url}/services/T00000000/B00000000/secretsecretsecret` }),
    limit: { ...refuse(429, 'rate_limited'), headers: { 'retry-after': '40' }, seconds: 40 },
    final: refuse(410, 'channel_is_archived'),
    take(call) {
      const { text, mrkdwn } = jsonIn(call) ?? {}
      if (!text) return refuse(400, 'no_text')
      if (text.length > 4000) return refuse(400, 'it would be split')
      const isMarkup = /[<>]|&(?!amp;|lt;|gt;)/.test(text) || (mrkdwn !== false && /[*_~`]/.test(text))
      const shown = text.replaceAll('&lt;', '<').replaceAll('&gt;', '>').replaceAll('&amp;', '&')
      return { status: 200, body: 'ok', shown, isMarkup }
    },
  },
  discord: {
    channel: (url) => ({ url: `${url}/api/webhooks/123456789012/secretsecretsecret?thread_id=7` }),
    limit: {
      ...refuse(429, { message: 'You are being rate limited.', retry_after: 39.5, global: false }),
      seconds: 40,
    },
    final: refuse(404, { message: 'Unknown Webhook', code: 10015 }),
    take(call) {
      const { content, allowed_mentions: mentions } = jsonIn(call) ?? {}
      if (!content) return refuse(400, { code: 50006 })
      if (content.length > 2000 || !call.url.endsWith('?thread_id=7&wait=true')) return refuse(400, { code: 50035 })
      const plain = content.replace(/^\*\*(.*)\*\*$/m, '$1')
      const isMarkup = mentions?.parse?.length !== 0 || /[*_~`|<[]/.test(plain.replace(/\\.|https?:\S+$/g, ''))
      return { status: 200, body: '{"id":"1"}', shown: plain.replace(/\\(.)/g, '$1'), isMarkup }
    },
  },
  teams: {
    channel: (url) => ({
      url: `${url}/workflows/0123456789abcdef/triggers/manual/paths/invoke?sig=secretsecretsecret`,
    }),
    limit: refuse(200, 'Microsoft Teams endpoint returned HTTP error 429 with ContextId 1'),
    final: refuse(401, { error: { code: 'AuthorizationFailed' } }),
    take(call) {
      const { type, attachments: [{ contentType, content } = {}] = [] } = jsonIn(call) ?? {}
      if (Buffer.byteLength(call.body) > 28_000) return refuse(413, '')
      const isCard = contentType === 'application/vnd.microsoft.card.adaptive' && content.type === 'AdaptiveCard'
      if (type !== 'message' || !isCard) return refuse(400, 'no card')
      const lines = [...content.body.map(({ inlines }) => inlines[0].text), content.actions[0].url]
      return {
        status: 202,
        body: '',
        shown: lines.join('\n'),
        isMarkup: content.body.some((each) => each.type === 'TextBlock'),
      }
    },
  },
  telegram: {
    channel: (url) => ({ url, token: ' 123456:secretsecretsecret', chatId: -100123 }),
    limit: { ...refuse(429, { ok: false, error_code: 429, parameters: { retry_after: 40 } }), seconds: 40 },
    final: refuse(403, { ok: false, error_code: 403, description: 'Forbidden: bot was blocked by the user' }),
    take(call) {
      const { chat_id: chat, text, parse_mode: mode } = jsonIn(call) ?? {}
      if (call.url !== '/bot123456:secretsecretsecret/sendMessage') return refuse(404, { ok: false })
      if (String(chat) !== '-100123') return refuse(400, { ok: false, description: 'Bad Request: chat not found' })
      if (!text || text.length > 4096)
        return refuse(400, { ok: false, description: 'Bad Request: message is too long' })
      return { status: 200, body: '{"ok":true}', shown: text, isMarkup: mode !== undefined || /(?<!\w)@\w/.test(text) }
    },
  },
}

/** `refusals` are given first, one for each call. `taken` has what it has accepted. */
export async function startService(t, kind) {
  const service = { refusals: [], taken: [], calls: 0 }
  const server = createServer(async (request, response) => {
    const call = { url: request.url, headers: request.headers, body: await text(request) }
    const reply = service.refusals.shift() ?? SERVICES[kind].take(call)
    service.calls++
    if (reply.shown) service.taken.push(reply)
    response.writeHead(reply.status, reply.headers).end(reply.body?.replace('PATH', call.url))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return Object.assign(service, { channel: SERVICES[kind].channel(`http://127.0.0.1:${server.address().port}`) })
}
