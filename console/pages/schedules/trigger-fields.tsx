import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Condition, Reaction } from '../../client/records'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'
import { deviceChoices, fieldChoices, readCompared, useSomeDevices } from './guard-fields'

type When = Reaction['when']

const KINDS: Choice[] = [
  ['topic', 'A message arrives'],
  ['condition', "A device's value crosses a limit"],
  ['offline', 'A device goes offline'],
  ['online', 'A device comes back online'],
]
const COMMON_FILTERS: Choice[] = [
  ['$signalbox/commands/+/failed', 'A command fails'],
  ['$signalbox/commands/+/expired', 'A command expires'],
]

function readCondition(values: Values): Condition | undefined {
  const [field, typed, isBare] = [values.text('field'), values.text('value'), values.isOn('bare')]
  if (field === undefined && typed === undefined && !isBare) return undefined
  if (field !== undefined && isBare) throw new Error('A bare value has no field. Empty the field, or untick the box')
  if (field === undefined && !isBare) throw new Error(`Name the field to compare with ${typed}, or empty the value`)
  if (typed === undefined)
    throw new Error(`Give the value to compare ${field ?? 'the message'} with. Empty text is written ""`)
  return { field, operator: values.raw('operator'), value: readCompared(values, 'value') }
}

export function readTrigger(values: Values): When {
  const kind = values.raw('trigger')
  if (kind === 'topic') return { topic: values.raw('filter'), condition: readCondition(values) }
  return {
    [values.raw('watch')]: values.text('watched'),
    [kind]: kind === 'condition' ? readCondition(values) : true,
    for: readSeconds(values, 'lasting'),
  }
}

function kindOf(when: When | undefined): string {
  if (!when || when.topic !== undefined) return 'topic'
  return when.condition ? 'condition' : when.offline ? 'offline' : 'online'
}

export function TriggerFields({ when }: { when: When | undefined }): VNode {
  const { condition, deviceId, group } = when ?? {}
  const [kind, setKind] = useState(kindOf(when))
  const [watch, setWatch] = useState(group === undefined ? 'deviceId' : 'group')
  const [watched, setWatched] = useState(deviceId ?? group ?? '')
  const devices = useSomeDevices()
  const isTopic = kind === 'topic'
  const sample = devices.find(({ id, groups }) => (watch === 'group' ? groups.includes(watched) : id === watched))
  const names = watch === 'group' ? [...new Set(devices.flatMap(({ groups }) => groups))] : deviceChoices(devices)
  return (
    <>
      <Field label="When" name="trigger" value={kind} choices={KINDS} onChange={setKind} />
      {isTopic && (
        <Field label="Topic filter" name="filter" value={when?.topic} required suggestions={COMMON_FILTERS} />
      )}
      {!isTopic && (
        <Row>
          <Field
            label="Watch"
            name="watch"
            value={watch}
            onChange={setWatch}
            choices={[
              ['deviceId', 'One device'],
              ['group', 'Each device of a group'],
            ]}
          />
          <Field label="Named" name="watched" value={watched} required suggestions={names} onChange={setWatched} />
          <Field label="For at least (minutes)" name="lasting" type="number" value={inMinutes(when?.for)} />
        </Row>
      )}
      {(isTopic || kind === 'condition') && (
        <Row>
          <Field
            label="When the field"
            name="field"
            value={condition?.field}
            required={!isTopic}
            suggestions={isTopic ? undefined : fieldChoices(sample?.state)}
            hint={isTopic ? 'Empty is every message.' : undefined}
          />
          <Field
            label="becomes"
            name="operator"
            value={condition?.operator}
            choices={['>', '>=', '<', '<=', '==', '!=']}
          />
          <Field label="the value" name="value" value={JSON.stringify(condition?.value)} />
        </Row>
      )}
      {isTopic && (
        <Check label="The message is a bare value, such as 30.5" name="bare" isOn={condition && !condition.field} />
      )}
    </>
  )
}
