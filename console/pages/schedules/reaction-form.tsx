import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import type { Reaction } from '../../client/records'
import { Field, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'
import { ActionFields, askBeforeTakingOver, readAction } from './action-fields'
import { GuardFields, readGuards } from './guard-fields'
import { readTrigger, TriggerFields } from './trigger-fields'
import { fieldToResend, NewSecret } from './webhook'

export function ReactionForm({ reaction, onDone }: { reaction?: Reaction; onDone(): void }): VNode {
  const [secret, setSecret] = useState<string>()
  if (secret) return <NewSecret secret={secret} />
  const read = (values: Values): object => ({
    name: values.raw('name'),
    when: readTrigger(values),
    onlyIf: readGuards(values),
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
      <TriggerFields when={reaction?.when} />
      <Field label="Cooldown (s)" name="cooldown" type="number" value={reaction?.cooldown} />
      <ActionFields value={reaction} allowsSource />
      <GuardFields value={reaction?.onlyIf} />
    </RecordForm>
  )
}
