import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Action } from '../../client/records'
import { type Choice, Field, Row, type Values } from '../../ui/form'
import type { Target } from './send'

interface Props {
  value?: Action['command']
  /** A reaction's command may go to whichever device set it off. */
  allowsSource?: boolean | undefined
}

export function TargetFields({ value, allowsSource }: Props): VNode {
  const devices = value?.deviceId ?? value?.deviceIds?.join(', ')
  const [kind, setKind] = useState(
    value?.group !== undefined ? 'group' : devices || !allowsSource ? 'devices' : 'source',
  )
  const choices: Choice[] = [
    ['devices', 'Devices'],
    ['group', 'A group'],
  ]
  return (
    <Row>
      <Field
        label="Send to"
        name="to"
        value={kind}
        onChange={setKind}
        choices={allowsSource ? [['source', 'The device it is about'], ...choices] : choices}
      />
      {kind === 'devices' && (
        <Field
          key="devices"
          label="Device ids"
          name="devices"
          value={devices}
          required
          hint="With commas between them."
        />
      )}
      {kind === 'group' && <Field key="group" label="Group" name="group" value={value?.group} required />}
    </Row>
  )
}

export function readTarget(values: Values): Target | undefined {
  if (values.raw('to') === 'source') return undefined
  if (values.raw('to') === 'group') return { group: values.raw('group') }
  const deviceIds = values.list('devices')
  return deviceIds.length === 1 ? { deviceId: deviceIds[0] as string } : { deviceIds }
}
