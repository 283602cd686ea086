import type { VNode } from 'preact'
import type { Action, Reaction, Schedule } from '../../client/records'
import { Card, Facts, fullTime, Time } from '../../ui/basics'
import { Check, Field, pretty, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { Secret } from '../../ui/secrets'

type Webhook = NonNullable<Action['webhook']>

const TONES = { delivered: 'good', retrying: 'warn', failed: 'bad' }
const WATCH = { everyMs: 3000 }

interface Attempt {
  webhookId: string
  attempt: number
  time: string
  outcome: 'delivered' | 'retrying' | 'failed'
  status: number | null
  error: string | null
  answer: string | null
  durationMs: number
  nextAttemptAt: string | null
}

function bodyText({ body }: Partial<Webhook> = {}): string {
  return typeof body === 'string' ? body : (pretty(body) ?? '')
}

export function WebhookFields({ webhook }: { webhook: Webhook | undefined }): VNode {
  return (
    <>
      <Field label="URL" name="url" type="url" value={webhook?.url} required placeholder="https://" />
      <WebhookExtras webhook={webhook} />
    </>
  )
}

export function WebhookExtras({ webhook }: { webhook: Webhook | undefined }): VNode {
  return (
    <>
      <Field
        label="Headers"
        name="headers"
        rows={2}
        placeholder="Authorization: Bearer …"
        hint={
          webhook?.hasHeaders
            ? 'Empty keeps the present ones, unless the URL moves to another server.'
            : 'One on each line.'
        }
      />
      {webhook?.hasHeaders && <Check label="Remove the present headers" name="removeHeaders" />}
      <Field
        label="Body"
        name="body"
        rows={3}
        value={bodyText(webhook)}
        placeholder={'{"text": "{{ device.name }} needs you"}'}
        hint="A Liquid template, as JSON or text. Empty sends the standard body."
      />
      <Field
        label="Signing secret"
        name="secret"
        type="password"
        autocomplete="new-password"
        hint={webhook ? 'Empty keeps the present one.' : 'Without one, one is made and shown once.'}
      />
    </>
  )
}

export function readWebhook(values: Values, old: Webhook | undefined): Webhook {
  const lines = values
    .raw('headers')
    .split('\n')
    .filter((line) => line.trim())
  const headers = lines.map((line, at) => {
    const colon = line.indexOf(':')
    if (colon < 1) throw new Error(`Header ${at + 1} must be a name, a colon and a value`)
    return [line.slice(0, colon).trim(), line.slice(colon + 1).trim()]
  })
  const isGiven = headers.length > 0 || values.isOn('removeHeaders')
  return {
    url: values.raw('url'),
    headers: isGiven ? Object.fromEntries(headers) : undefined,
    secret: values.text('secret'),
    body: values.raw('body') === bodyText(old) ? old?.body : (values.text('body') ?? null),
  }
}

export function NewSecret({ secret }: { secret: string }): VNode {
  return (
    <div class="stack">
      <Secret label="Its signing secret, shown this once" value={secret} />
      <p class="muted">With it and any library for Standard Webhooks, the receiver can check that a call is genuine.</p>
    </div>
  )
}

export function WebhookFacts({ webhook: { url, hasHeaders } }: { webhook: Webhook }): VNode {
  return (
    <Facts
      rows={[
        ['URL', <code key="url">{url}</code>],
        ['Headers', hasHeaders ? 'set, and never shown again' : 'none'],
      ]}
    />
  )
}

function Outcome({ outcome, nextAttemptAt }: Attempt): VNode {
  const isPast = nextAttemptAt !== null && Date.parse(nextAttemptAt) <= Date.now()
  return (
    <>
      <span class={`badge ${TONES[outcome]}`}>{isPast ? 'not taken' : outcome}</span>
      {nextAttemptAt && !isPast && (
        <small class="below">
          <Time at={nextAttemptAt} />
        </small>
      )}
    </>
  )
}

export function Deliveries({ route }: { route: string }): VNode {
  return (
    <Card title="Deliveries">
      <List<Attempt>
        route={`${route}/deliveries`}
        watch={WATCH}
        limit={10}
        empty="Nothing has been sent yet."
        columns={{
          Time: ({ time, webhookId }) => (
            <>
              {fullTime(time)} <small class="below">{webhookId}</small>
            </>
          ),
          Attempt: ({ attempt }) => attempt,
          Outcome: (attempt) => <Outcome {...attempt} />,
          Answer: ({ status, error, answer }) => (
            <>
              {error ?? `HTTP ${status}`} {answer && <small class="below">{answer}</small>}
            </>
          ),
          Took: ({ durationMs }) => `${Math.round(durationMs).toLocaleString()} ms`,
        }}
      />
    </Card>
  )
}

/** Saving a webhook that has been given up, even as it is, has it called again. */
export function fieldToResend(record: Schedule | Reaction | undefined): string | undefined {
  return record?.webhook && record.trouble ? 'webhook' : undefined
}
