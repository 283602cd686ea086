import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import { useLoad } from '../../client/use-load'
import { Await, Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Check, Field, Form, Row, type Values } from '../../ui/form'
import { Table } from '../../ui/list'
import { askBeforeUndoing, changedKeys } from '../../ui/record-form'

const ROUTE = '/workspace/config/command-retry'

/** With no type, it is the default. */
interface Policy {
  type?: string
  maxRetries: number
  retryInterval?: number
  exponentialBackoff?: boolean
}

interface Config {
  policies: Policy[]
  defaultPolicy: Policy | null
}

function read(values: Values): Policy {
  return {
    maxRetries: values.number('count') ?? 0,
    retryInterval: values.number('interval'),
    exponentialBackoff: values.isOn('backoff'),
  }
}

function PolicyForm({ policy, onDone }: { policy: Policy | undefined; onDone(): void }): VNode {
  const [opened] = useState(policy)
  const save = async (values: Values): Promise<void> => {
    if (opened && changedKeys(read(values.opened), read(values)).length === 0) return
    const type = opened ? opened.type : values.text('type')
    const { policies, defaultPolicy } = await call<Config>('GET', ROUTE)
    const current = (type ? policies.find((each) => each.type === type) : defaultPolicy) ?? undefined
    // The server would replace it.
    if (current && !opened)
      throw new Error(`There is already a ${type ? `policy for "${type}"` : 'default policy'}. Edit that one instead`)
    askBeforeUndoing({ policy: opened }, { policy: current }, ['policy'])
    await call('PATCH', ROUTE, type ? { policies: [{ type, ...read(values) }] } : { defaultPolicy: read(values) })
  }
  return (
    <Form submit="Save" onSubmit={(values) => save(values).then(onDone)}>
      {!opened && <Field label="Command type" name="type" hint="Empty is the default for all other types." />}
      <Row>
        <Field label="Retries" name="count" type="number" value={opened?.maxRetries ?? 2} required />
        <Field
          label="Seconds before each"
          name="interval"
          type="number"
          value={opened ? (opened.retryInterval ?? 0) : 30}
        />
      </Row>
      <Check label="Double the wait each time" name="backoff" isOn={opened?.exponentialBackoff} />
    </Form>
  )
}

function Editor({ policy }: { policy?: Policy }): VNode {
  return (
    <DialogButton label={policy ? 'Edit' : 'Add policy'} title="Retry policy" kind={policy ? undefined : 'primary'}>
      {(close) => <PolicyForm policy={policy} onDone={close} />}
    </DialogButton>
  )
}

export function Retries(): VNode {
  const remove = ({ type }: Policy): Promise<unknown> =>
    type ? call('DELETE', ROUTE + path`/${type}`) : call('PATCH', ROUTE, { defaultPolicy: null })
  return (
    <Card title="Retry policies" actions={<Editor />}>
      <Await loaded={useLoad<Config>(ROUTE)}>
        {({ policies, defaultPolicy }) => (
          <Table
            rows={defaultPolicy ? [...policies, defaultPolicy] : policies}
            keyOf={({ type = '*' }) => type}
            empty="No policies, so a command that times out is not sent again."
            columns={{
              Type: ({ type = 'All others' }) => type,
              Retries: ({ maxRetries }) => maxRetries,
              Wait: ({ retryInterval = 0, exponentialBackoff }) =>
                `${retryInterval} s${exponentialBackoff ? ', doubling' : ''}`,
              '': (policy) => (
                <>
                  <Editor policy={policy} />
                  <Button
                    kind="danger"
                    confirm={`Delete the policy for ${policy.type ?? 'all other types'}?`}
                    onClick={() => remove(policy)}
                  >
                    Delete
                  </Button>
                </>
              ),
            }}
          />
        )}
      </Await>
    </Card>
  )
}
