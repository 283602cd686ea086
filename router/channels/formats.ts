import type { ChannelKind, ChannelSettings } from './channel.js'
import type { Message } from './message.js'

/* Each service's request, by its own documentation. All text is sent as plain text, so nothing in it is markup. */

export interface Request {
  body: string
  headers?: Record<string, string>
  /** Changes the channel's URL into the one that is called. */
  address?(url: URL): void
}

/** How many characters of alerts go into one message. The rest go into the next. */
export const ROOM: Record<ChannelKind, number> = {
  ...{ ntfy: 1300, slack: 3000, discord: 1400, teams: 4000, telegram: 3500 },
  ...{ email: 20_000, webhook: 20_000 },
}

const ZERO_WIDTH_SPACE = '\u200b'
const DISCORD_SUPPRESS_EMBEDS = 4
const characters = (text: string): number => text.length

/** Renders the message, with its text cut as far as needed, so that the title and the link always stay. */
function within(
  limit: number,
  sizeOf: (text: string) => number,
  text: string,
  render: (text: string) => string,
): string {
  for (let kept = [...text], cut = text; ; cut = `${kept.join('')}…`) {
    const rendered = render(cut)
    if (sizeOf(rendered) <= limit || kept.length === 0) return rendered
    kept = kept.slice(0, Math.floor(kept.length * 0.9))
  }
}

function lines(...parts: (string | undefined)[]): string {
  return parts.filter(Boolean).join('\n')
}

/** A longer body becomes an attachment. A header holds only ASCII, so the title is encoded as RFC 2047 says. */
function ntfy({ token }: ChannelSettings, { title, text, link, isUrgent }: Message): Request {
  return {
    body: within(4095, Buffer.byteLength, text, (cut) => cut),
    headers: {
      'content-type': 'text/plain; charset=utf-8',
      title: /^[ -<>-~]*$/.test(title) ? title : `=?UTF-8?B?${Buffer.from(title).toString('base64')}?=`,
      priority: isUrgent ? 'high' : 'default',
      ...(link && { click: link }),
      ...(token && { authorization: `Bearer ${token}` }),
    },
    address(url) {
      url.pathname = url.pathname.replace(/\/$/, '')
    },
  }
}

/** It splits a message of over 4,000 characters. */
function slack(_channel: ChannelSettings, { title, text, link }: Message): Request {
  const escaped = (raw: string): string => raw.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;')
  const whole = within(4000, characters, text, (cut) => escaped(lines(title, cut, link)))
  return { body: JSON.stringify({ text: whole, mrkdwn: false, unfurl_links: false }) }
}

/** Without `wait`, it answers with success even for a message that it has not saved. */
function discord(_channel: ChannelSettings, { title, text, link }: Message): Request {
  const escaped = (raw: string): string => raw.replace(/[\\*_~`|<>[\]]|^[#-]/gm, '\\$&')
  const content = within(2000, characters, text, (cut) => lines(`**${escaped(title)}**`, escaped(cut), link))
  return {
    body: JSON.stringify({ content, allowed_mentions: { parse: [] }, flags: DISCORD_SUPPRESS_EMBEDS }),
    address: (url) => url.searchParams.set('wait', 'true'),
  }
}

/** A workflow takes only an Adaptive Card, of 28 KB at most. A `TextRun` is the one element that reads no Markdown. */
function teams(_channel: ChannelSettings, { title, text, link }: Message): Request {
  const block = (line: string, style?: object): object => ({
    type: 'RichTextBlock',
    inlines: [{ type: 'TextRun', text: line, ...style }],
  })
  const render = (cut: string): string => {
    const paragraphs = cut.split('\n').filter(Boolean)
    const content = {
      ...{ $schema: 'http://adaptivecards.io/schemas/adaptive-card.json', type: 'AdaptiveCard', version: '1.2' },
      body: [block(title, { weight: 'Bolder' }), ...paragraphs.map((line) => block(line))],
      actions: link ? [{ type: 'Action.OpenUrl', title: 'Open the console', url: link }] : [],
    }
    const attachment = { contentType: 'application/vnd.microsoft.card.adaptive', contentUrl: null, content }
    return JSON.stringify({ type: 'message', attachments: [attachment] })
  }
  return { body: within(24_000, Buffer.byteLength, text, render) }
}

/** With no `parse_mode` nothing is markup, but an @name would still call that person. */
function telegram({ token, chatId }: ChannelSettings, { title, text, link }: Message): Request {
  const plain = (raw: string): string => raw.replace(/(?<!\w)@(?=\w)/g, `@${ZERO_WIDTH_SPACE}`)
  const whole = within(4096, characters, text, (cut) => lines(plain(title), plain(cut), link))
  return {
    body: JSON.stringify({ chat_id: chatId, text: whole, link_preview_options: { is_disabled: true } }),
    address(url) {
      url.pathname = `${url.pathname.replace(/\/$/, '')}/bot${token}/sendMessage`
    },
  }
}

export const FORMATS = { ntfy, slack, discord, teams, telegram }
