import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Action, JsonObject } from '../../client/records'
import { Check, type Choice, Field, pretty, Row, type Values } from '../../ui/form'
import { inMinutes } from '../../ui/minutes'
import { useSchemas } from '../commands/payload-fields'
import { TargetFields } from '../commands/target-fields'
import { followUpOf, readTimed, TimedFields } from '../commands/timed-fields'
import { readCompared, useSomeDevices } from './guard-fields'
import { settingInWords } from './sentences'

type Order = NonNullable<Action['command']>

interface Props {
  command: Order | undefined
  allowsSource: boolean | undefined
}

export const TEMPLATE_LABEL = 'Fill in templates, such as {{ device.name }}'

/** Whether `SetFields` can show all of it. */
export function setsOneControl(command: Order): boolean {
  const { type = 'set', payload = command.payload } = followUpOf(command.options)
  const names = Object.keys({ ...command.payload, ...payload })
  return command.type === 'set' && type === 'set' && !command.template && names.length === 1
}

export function SetFields({ command, allowsSource }: Props): VNode {
  const [[name, value] = []] = Object.entries(command?.type === 'set' ? (command.payload ?? {}) : {})
  const [target, setTarget] = useState(command?.deviceId ?? command?.deviceIds?.[0] ?? command?.group ?? '')
  const [typedName, setName] = useState(name ?? '')
  const device = useSomeDevices().find(({ id, groups }) => id === target || groups.includes(target))
  const controls = Object.entries(device?.controls ?? {})
  const control = controls.find(([each]) => each === typedName.trim())?.[1]
  const settings: Choice[] =
    control?.options?.map(String) ?? (!control || control.type === 'switch' ? ['on', 'off'] : [])
  const follow = ({ target: field }: Event): void => {
    const { name: changed, value: typed } = field as HTMLInputElement
    if (changed === 'devices' || changed === 'group') setTarget(typed.split(',')[0]?.trim() ?? '')
  }
  return (
    <div class="stack" onInput={follow}>
      <TargetFields value={command} allowsSource={allowsSource} />
      <Row>
        <Field
          label="Control"
          name="control"
          value={name}
          required
          onChange={setName}
          suggestions={controls.map(([each, { label }]) => [each, label ?? each])}
          hint={
            controls.length > 0
              ? `Its controls: ${controls
                  .slice(0, 8)
                  .map(([each]) => each)
                  .join(', ')}.`
              : undefined
          }
        />
        <Field label="Set it to" name="setting" value={settingInWords(value)} required suggestions={settings} />
      </Row>
      <Row>
        <Field
          label="For (minutes)"
          name="for"
          type="number"
          value={inMinutes(command?.options?.for)}
          hint="Empty leaves it so."
        />
        <Field
          label="Then set it to"
          name="thenSetting"
          value={settingInWords(followUpOf(command?.options).payload?.[name ?? ''])}
          suggestions={settings}
          hint="Empty switches a switch back."
        />
      </Row>
    </div>
  )
}

export function CommandFields({ command, allowsSource }: Props): VNode {
  const types = useSchemas().map(({ type }) => type)
  return (
    <div class="stack">
      <TargetFields value={command} allowsSource={allowsSource} />
      <Field label="Command type" name="type" value={command?.type} required suggestions={types} />
      <Field label="Payload (JSON)" name="payload" rows={4} value={pretty(command?.payload ?? {})} />
      <Check label={TEMPLATE_LABEL} name="template" isOn={command?.template} />
      <TimedFields options={command?.options} types={types} />
    </div>
  )
}

/** A command, but for its target. The options that the form does not show are kept from `old`. */
export function readOrder(
  values: Values,
  old: Order | undefined,
): Pick<Order, 'type' | 'payload' | 'options' | 'template'> {
  const control = values.text('control')
  const thenSetting = control && values.text('thenSetting')
  const shown = readTimed(values, thenSetting ? { [control]: readCompared(values, 'thenSetting') } : undefined)
  const options: JsonObject = JSON.parse(JSON.stringify({ ...old?.options, ...shown }))
  return {
    type: values.text('type') ?? 'set',
    payload: control ? { [control]: readCompared(values, 'setting') } : values.object('payload'),
    options: Object.keys(options).length > 0 ? options : undefined,
    template: values.isOn('template') || undefined,
  }
}
