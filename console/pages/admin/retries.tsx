import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import { useLoad } from '../../client/use-load'
import { Await, Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Check, Field, Form, Row, type Values } from '../../ui/form'
import { Table } from '../../ui/list'

const ROUTE = '/workspace/config/command-retry'

/** With no type, it is the default. */
interface Policy {
  type?: string
  maxRetries: number
  retryInterval?: number
  exponentialBackoff?: boolean
}

function Editor({ policy }: { policy?: Policy }): VNode {
  const save = (values: Values): Promise<unknown> => {
    const type = policy ? policy.type : values.text('type')
    const fields = {
      maxRetries: values.number('count'),
      retryInterval: values.number('interval'),
      exponentialBackoff: values.isOn('backoff'),
    }
    return call('PATCH', ROUTE, type ? { policies: [{ type, ...fields }] } : { defaultPolicy: fields })
  }
  return (
    <DialogButton label={policy ? 'Edit' : 'Add policy'} title="Retry policy" kind={policy ? undefined : 'primary'}>
      {(close) => (
        <Form submit="Save" onSubmit={(values) => save(values).then(close)}>
          {!policy && <Field label="Command type" name="type" hint="Empty is the default for all other types." />}
          <Row>
            <Field label="Retries" name="count" type="number" value={policy?.maxRetries ?? 2} required />
            <Field label="Seconds before each" name="interval" type="number" value={policy?.retryInterval ?? 30} />
          </Row>
          <Check label="Double the wait each time" name="backoff" isOn={policy?.exponentialBackoff} />
        </Form>
      )}
    </DialogButton>
  )
}

export function Retries(): VNode {
  const remove = ({ type }: Policy): Promise<unknown> =>
    type ? call('DELETE', ROUTE + path`/${type}`) : call('PATCH', ROUTE, { defaultPolicy: null })
  return (
    <Card title="Retry policies" actions={<Editor />}>
      <Await loaded={useLoad<{ policies: Policy[]; defaultPolicy: Policy | null }>(ROUTE)}>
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
                  <Button kind="danger" onClick={() => remove(policy)}>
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
