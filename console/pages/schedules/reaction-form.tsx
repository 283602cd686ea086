import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import type { Reaction } from '../../client/records'
import { type Choice, Field, Form, Row, type Values } from '../../ui/form'
import { ActionFields, readAction } from './action-fields'
import { NewSecret } from './webhook'

const COMMON_FILTERS: Choice[] = [
  ['$signalbox/commands/+/failed', 'A command fails'],
  ['$signalbox/commands/+/expired', 'A command expires'],
  ['$aws/events/presence/disconnected/+', 'A client disconnects'],
  ['$aws/events/presence/connected/+', 'A client connects'],
]

export function ReactionForm({ reaction, onDone }: { reaction?: Reaction; onDone(): void }): VNode {
  const condition = reaction?.when.condition
  const [secret, setSecret] = useState<string>()
  if (secret) return <NewSecret secret={secret} />
  const save = (values: Values): Promise<Reaction> => {
    const field = values.text('field')
    const when = {
      topic: values.raw('filter'),
      condition: field && { field, operator: values.raw('operator'), value: values.loose('value') },
    }
    const body = {
      name: values.raw('name'),
      when,
      cooldown: values.number('cooldown') ?? 0,
      ...readAction(values, reaction),
    }
    return reaction ? call('PATCH', path`/reactions/${reaction.reactionId}`, body) : call('POST', '/reactions', body)
  }
  return (
    <Form
      submit="Save"
      onSubmit={(values) =>
        save(values).then(({ webhook }) => (webhook?.secret ? setSecret(webhook.secret) : onDone()))
      }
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
    </Form>
  )
}
