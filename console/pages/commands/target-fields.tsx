import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { withQuery } from '../../client/api'
import type { Action } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { type Choice, Field, Row, type Values } from '../../ui/form'
import { counted } from '../../ui/words'
import type { Target } from './send'

interface Props {
  value?: Action['command']
  /** A reaction's command may go to whichever device set it off. */
  allowsSource?: boolean | undefined
}

function GroupSize({ group }: { group: string }): VNode | null {
  const { total } = useLoad(withQuery('/devices', { group, limit: 1 }), { devices: true })
  if (total === undefined) return null
  return total > 0 ? (
    <small>It has {counted(total, 'device')}.</small>
  ) : (
    <small class="warn">No device is in this group.</small>
  )
}

export function TargetFields({ value, allowsSource }: Props): VNode {
  const devices = value?.deviceId ?? value?.deviceIds?.join(', ')
  const [kind, setKind] = useState(
    value?.group !== undefined ? 'group' : devices || !allowsSource ? 'devices' : 'source',
  )
  const [group, setGroup] = useState(value?.group ?? '')
  const choices: Choice[] = [
    ['devices', 'Devices'],
    ['group', 'A group'],
  ]
  return (
    <div class="stack tight">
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
        {kind === 'group' && (
          <Field key="group" label="Group" name="group" value={value?.group} required onChange={setGroup} />
        )}
      </Row>
      {kind === 'group' && group.trim() && <GroupSize group={group} />}
    </div>
  )
}

export function readTarget(values: Values, old?: Action['command']): Target | undefined {
  if (values.raw('to') === 'source') return undefined
  if (values.raw('to') === 'group') return { group: values.raw('group') }
  const deviceIds = values.list('devices')
  return deviceIds.length === 1 && !old?.deviceIds ? { deviceId: deviceIds[0] as string } : { deviceIds }
}
