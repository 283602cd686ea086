import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Reaction } from '../../client/records'
import { mayAct, mayControl } from '../../client/rights'
import { Badge, Card, Time } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, Form, Row, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { ActionFields, describeAction, readAction } from './action-fields'
import { PauseButton } from './schedule-page'

function ReactionForm({ reaction, onDone }: { reaction?: Reaction; onDone(): void }): VNode {
  const condition = reaction?.when.condition
  const save = (values: Values): Promise<unknown> => {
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
    <Form submit="Save" onSubmit={(values) => save(values).then(onDone)}>
      <Field label="Name" name="name" value={reaction?.name} required />
      <Row>
        <Field label="Topic filter" name="filter" value={reaction?.when.topic} required />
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

function Controls({ reaction }: { reaction: Reaction }): VNode | null {
  const route = path`/reactions/${reaction.reactionId}`
  if (!mayControl(reaction)) return null
  return (
    <>
      <PauseButton route={route} status={reaction.status} />
      <DialogButton label="Edit" title="Edit the reaction">
        {(close) => <ReactionForm reaction={reaction} onDone={close} />}
      </DialogButton>
      <Button kind="danger" confirm={`Delete “${reaction.name}”?`} onClick={() => call('DELETE', route)}>
        Delete
      </Button>
    </>
  )
}

export function Reactions(): VNode {
  return (
    <>
      <SharedHeading>
        {mayAct() && (
          <DialogButton label="Add reaction" kind="primary">
            {(close) => <ReactionForm onDone={close} />}
          </DialogButton>
        )}
      </SharedHeading>
      <Card>
        <List<Reaction>
          route="/reactions"
          watch={{ reactions: true }}
          keyOf={({ reactionId }) => reactionId}
          empty="No reactions. One sends a command, or publishes, when a message arrives on a topic."
          columns={{
            Reaction: ({ name, status }) => (
              <>
                {name} <Badge status={status} />
              </>
            ),
            When: ({ when: { topic, condition } }) => (
              <code>
                {topic}
                {condition && `: ${condition.field} ${condition.operator} ${JSON.stringify(condition.value)}`}
              </code>
            ),
            Does: describeAction,
            'Last fired': ({ lastFiredAt, lastFailure }) => (
              <>
                <Time at={lastFiredAt} otherwise="never" />
                {lastFailure && (
                  <div class="bad">
                    Failed <Time at={lastFailure.timestamp} />: {lastFailure.message}
                  </div>
                )}
              </>
            ),
            '': (reaction) => <Controls reaction={reaction} />,
          }}
        />
      </Card>
    </>
  )
}
