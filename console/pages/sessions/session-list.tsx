import type { VNode } from 'preact'
import { call, path, withQuery } from '../../client/api'
import type { UsageSession } from '../../client/records'
import { isOperator } from '../../client/rights'
import { go, link } from '../../client/route'
import { Badge, Card, Time } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, Form, Row, type Values } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'

export function StartSession({ deviceId }: { deviceId?: string }): VNode | null {
  if (!isOperator()) return null
  const start = async (values: Values): Promise<void> => {
    const route = path`/devices/${deviceId ?? values.text('device') ?? ''}/sessions/${values.text('usage') ?? ''}`
    const { sessionId } = await call<UsageSession>('POST', route, {
      measurementIntervalMs: values.number('interval'),
      data: values.object('data'),
    })
    go(link('sessions', sessionId, 'measurements'))
  }
  return (
    <DialogButton label="Start session" kind="primary">
      {() => (
        <Form submit="Start" onSubmit={start}>
          {!deviceId && <Field label="Device id" name="device" required hint="A biot device." />}
          <Row>
            <Field label="Usage name" name="usage" required />
            <Field label="Milliseconds between measurements" name="interval" type="number" value={1000} />
          </Row>
          <Field label="Data (JSON)" name="data" rows={3} value="{}" />
        </Form>
      )}
    </DialogButton>
  )
}

export function StopSession({ session: { sessionId, status } }: { session: UsageSession }): VNode | null {
  if (!isOperator() || status === 'stopping' || status === 'stopped') return null
  return <Button onClick={() => call('DELETE', path`/sessions/${sessionId}`)}>Stop</Button>
}

export function SessionTable({ deviceId }: { deviceId?: string }): VNode {
  return (
    <List<UsageSession>
      route={withQuery('/sessions', { deviceId })}
      watch={{ sessions: true }}
      keyOf={({ sessionId }) => sessionId}
      empty="No usage sessions. One has a biot device send measurements until it is stopped."
      columns={{
        Usage: ({ sessionId, usageName }) => <a href={link('sessions', sessionId)}>{usageName}</a>,
        Device: (session) => <a href={link('devices', session.deviceId)}>{session.deviceId}</a>,
        Status: ({ status }) => <Badge status={status} />,
        Started: ({ startedAt }) => <Time at={startedAt} />,
        '': (session) => <StopSession session={session} />,
      }}
    />
  )
}

export function SessionList(): VNode {
  return (
    <>
      <SharedHeading>
        <StartSession />
      </SharedHeading>
      <Card>
        <SessionTable />
      </Card>
    </>
  )
}
