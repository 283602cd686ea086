import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import type { Reaction } from '../../client/records'
import { type Choice, Field, Row, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'
import { parsed } from '../../ui/values'
import { ActionFields, askBeforeTakingOver, readAction } from './action-fields'
import { fieldToResend, NewSecret } from './webhook'

const COMMON_FILTERS: Choice[] = [
  ['$signalbox/commands/+/failed', 'A command fails'],
  ['$signalbox/commands/+/expired', 'A command expires'],
  ['$aws/events/presence/disconnected/+', 'A client disconnects'],
  ['$aws/events/presence/connected/+', 'A client connects'],
]

function readCondition(values: Values): Reaction['when']['condition'] {
  const [field, typed] = [values.text('field'), values.text('value')]
  if (field === undefined && typed === undefined) return undefined
  if (field === undefined) throw new Error(`Name the field to compare with ${typed}, or empty the value`)
  if (typed === undefined) throw new Error(`Give the value to compare ${field} with. Empty text is written ""`)
  if (/^[+-]?\d+,\d+$/.test(typed)) throw new Error(`Write a number like 30.5. If ${typed} is text, put it in quotes`)
  return { field, operator: values.raw('operator'), value: parsed(typed) === undefined ? typed : values.loose('value') }
}

export function ReactionForm({ reaction, onDone }: { reaction?: Reaction; onDone(): void }): VNode {
  const condition = reaction?.when.condition
  const [secret, setSecret] = useState<string>()
  if (secret) return <NewSecret secret={secret} />
  const read = (values: Values): object => ({
    name: values.raw('name'),
    when: { topic: values.raw('filter'), condition: readCondition(values) },
    cooldown: values.number('cooldown') ?? 0,
    ...readAction(values, reaction),
  })
  return (
    <RecordForm<Reaction>
      stored={reaction}
      route={reaction ? path`/reactions/${reaction.reactionId}` : '/reactions'}
      isRepeatable
      read={read}
      resent={fieldToResend(reaction)}
      beforeChange={askBeforeTakingOver}
      onSaved={({ webhook }) => (webhook?.secret ? setSecret(webhook.secret) : onDone())}
    >
      <Field label="Name" name="name" value={reaction?.name} required />
      <Row>
        <Field label="Topic filter" name="filter" value={reaction?.when.topic} required suggestions={COMMON_FILTERS} />
        <Field label="Cooldown (s)" name="cooldown" type="number" value={reaction?.cooldown} />
      </Row>
      <Row>
        <Field label="When the field" name="field" value={condition?.field} hint="Empty is every message." />
        <Field
          label="becomes"
          name="operator"
          value={condition?.operator}
          choices={['>', '>=', '<', '<=', '==', '!=']}
        />
        <Field label="the value" name="value" value={JSON.stringify(condition?.value)} />
      </Row>
      <ActionFields value={reaction} allowsSource />
    </RecordForm>
  )
}
