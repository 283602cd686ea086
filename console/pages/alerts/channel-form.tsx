import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import { Check, Field, Row, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'
import { reveal } from '../../ui/secrets'
import { NewSecret, readWebhook, WebhookExtras } from '../schedules/webhook'
import type { Channel } from './records'

/** For each kind, its name and what its URL is. */
const KINDS: Record<string, [name: string, hint: string]> = {
  ntfy: ['ntfy', 'Such as https://ntfy.sh/my-topic. Whoever guesses the topic can read it.'],
  telegram: ['Telegram', 'Only for a Bot API server of your own.'],
  slack: ['Slack', "An incoming webhook's."],
  discord: ['Discord', "A webhook's, from the channel's integrations."],
  teams: ['Teams', 'That of a workflow which posts when a webhook request is received.'],
  email: ['Mail', 'smtp://user:password@host:587, or smtps://… for port 465.'],
  webhook: ['Webhook', 'It is sent JSON, signed as Standard Webhooks says.'],
}
const KEPT = 'Empty keeps the present one.'

function readChannel(values: Values, stored: Channel | undefined): object {
  const kind = stored?.kind ?? values.raw('kind')
  const removable = (name: string): string | null | undefined =>
    values.isOn(`remove.${name}`) ? null : values.text(name)
  return {
    ...(!stored && { name: values.text('name'), kind }),
    ...(kind === 'webhook' && readWebhook(values, stored && { ...stored, url: '' })),
    ...{
      url: values.text('url'),
      default: values.isOn('default'),
      token: removable('token'),
      caPem: removable('caPem'),
    },
    ...{ chatId: values.text('chatId'), from: values.text('from'), to: values.text('to') },
  }
}

export function ChannelForm({ channel, onDone }: { channel?: Channel; onDone(): void }): VNode {
  const [kind, setKind] = useState(channel?.kind ?? 'ntfy')
  const isTelegram = kind === 'telegram'
  const onSaved = ({ name, secret }: Channel): void => {
    onDone()
    if (secret) reveal(name, <NewSecret secret={secret} />)
  }
  return (
    <RecordForm<Channel>
      stored={channel}
      route={channel ? path`/channels/${channel.name}` : '/channels'}
      read={(values) => readChannel(values, channel)}
      onSaved={onSaved}
    >
      {!channel && (
        <Row>
          <Field label="Name" name="name" required />
          <Field
            label="Kind"
            name="kind"
            choices={Object.entries(KINDS).map(([key, [name]]) => [key, name])}
            onChange={setKind}
          />
        </Row>
      )}
      <Field
        label="URL"
        name="url"
        required={!channel && !isTelegram}
        hint={`${KINDS[kind]?.[1]} ${channel ? KEPT : 'It is not shown again.'}`}
      />
      {(isTelegram || kind === 'ntfy') && (
        <Field
          label={isTelegram ? "The bot's token" : 'Access token, if the topic needs one'}
          name="token"
          type="password"
          autocomplete="new-password"
          required={isTelegram && !channel}
          hint={channel?.hasToken ? 'Empty keeps the present one, unless the URL moves to another server.' : undefined}
        />
      )}
      {!isTelegram && channel?.hasToken && <Check label="Remove the present token" name="remove.token" />}
      {isTelegram && <Field label="Chat id" name="chatId" value={channel?.chatId} required />}
      {kind === 'email' && (
        <>
          <Field label="From" name="from" value={channel?.from} required />
          <Field label="To" name="to" value={channel?.to?.join(', ')} required hint="With commas between them." />
          <Field
            label="The server's CA"
            name="caPem"
            rows={2}
            hint={channel?.hasCa ? KEPT : 'Only if it is no public one.'}
          />
          {channel?.hasCa && <Check label="Remove the present CA" name="remove.caPem" />}
        </>
      )}
      {kind === 'webhook' && <WebhookExtras webhook={channel && { ...channel, url: '' }} />}
      <Check
        label="A default: it gets the server's own alerts, and those of rules that name no channel"
        name="default"
        isOn={channel?.default ?? true}
      />
    </RecordForm>
  )
}
