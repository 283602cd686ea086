import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import { mayAct } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Card, fullTime } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Field, Form, Row, type Values } from '../../ui/form'
import { Table } from '../../ui/list'
import { tellWarning } from '../../ui/record-form'
import { deviceChoices, useSomeDevices } from '../schedules/guard-fields'
import type { Silence } from './records'

const HOUR_MS = 3_600_000

function SilenceForm({ deviceId, onDone }: { deviceId: string | undefined; onDone(): void }): VNode {
  const [of, setOf] = useState('deviceId')
  const devices = useSomeDevices()
  const names = of === 'group' ? [...new Set(devices.flatMap(({ groups }) => groups))] : deviceChoices(devices)
  const save = async (values: Values): Promise<void> => {
    const until = new Date(Date.now() + (values.number('hours') ?? 0) * HOUR_MS)
    tellWarning(await call<Silence>('POST', '/silences', { [of]: values.text('named'), until }))
    onDone()
  }
  return (
    <Form submit="Silence" onSubmit={save}>
      <Row>
        <Field
          label="Of"
          name="of"
          onChange={setOf}
          choices={[
            ['deviceId', 'One device'],
            ['group', 'Each device of a group'],
          ]}
        />
        <Field label="Named" name="named" value={deviceId} required suggestions={names} />
      </Row>
      <Field
        label="For (hours)"
        name="hours"
        type="number"
        value={1}
        required
        hint="Its alerts are recorded, but not sent. What still fires at the end is sent then."
      />
    </Form>
  )
}

export function SilenceButton({ deviceId }: { deviceId?: string }): VNode {
  return <DialogButton label="Silence…">{(close) => <SilenceForm deviceId={deviceId} onDone={close} />}</DialogButton>
}

export function Silences(): VNode | null {
  const silences = useLoad<Silence[]>('/silences?limit=1000', { everyMs: 10_000 }).body ?? []
  if (silences.length === 0) return null
  return (
    <Card title="Silenced">
      <Table
        rows={silences}
        empty=""
        keyOf={({ silenceId }) => silenceId}
        columns={{
          Of: ({ deviceId, group }) => deviceId ?? `the group ${group}`,
          Until: ({ until }) => fullTime(until),
          By: ({ createdBy }) => createdBy,
          '': ({ silenceId }) =>
            mayAct() && <Button onClick={() => call('DELETE', path`/silences/${silenceId}`)}>End now</Button>,
        }}
      />
    </Card>
  )
}
