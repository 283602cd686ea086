import type { VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { path } from '../../client/api'
import type { Device, Guard, Json } from '../../client/records'
import { isObject } from '../../client/records'
import { useLoad } from '../../client/use-load'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'
import { parsed } from '../../ui/values'
import { OPERATORS } from './sentences'

const EDGES = ['dawn', 'sunrise', 'sunset', 'dusk']

export function readCompared(values: Values, name: string): Json {
  const typed = values.text(name) ?? ''
  if (/^[+-]?\d+,\d+$/.test(typed)) throw new Error(`Write a number like 30.5. If ${typed} is text, put it in quotes`)
  return parsed(typed) === undefined ? typed : values.loose(name)
}

/** Has the form read its fields again when others have taken their place. */
export function useRereading(...causes: unknown[]): { current: HTMLDivElement | null } {
  const element = useRef<HTMLDivElement>(null)
  useLayoutEffect(() => void element.current?.dispatchEvent(new Event('input', { bubbles: true })), causes)
  return element
}

/** Loads the first devices that the user sees, to suggest their ids, fields and controls. */
export function useSomeDevices(): Device[] {
  return useLoad<Device[]>(path`/devices?limit=${200}`, {}).body ?? []
}

export function deviceChoices(devices: Device[]): Choice[] {
  return devices.map(({ id, name }) => [id, name ?? id])
}

/** The dotted names of a state's fields, each with its present value. */
export function fieldChoices(state: Json | undefined, prefix = ''): Choice[] {
  return Object.entries(isObject(state) ? state : {}).flatMap(([key, value]): Choice[] =>
    isObject(value) ? fieldChoices(value, `${prefix}${key}.`) : [[prefix + key, `now ${JSON.stringify(value)}`]],
  )
}

export function readGuards(values: Values): Guard[] {
  const prefixes = values.names().flatMap((name) => /^(guard\d+\.)(?:device|from)$/.exec(name)?.[1] ?? [])
  return prefixes.map((prefix) =>
    values.isOn(`${prefix}from`)
      ? { between: [values.raw(`${prefix}from`), values.raw(`${prefix}to`)] }
      : {
          deviceId: values.text(`${prefix}device`),
          field: values.text(`${prefix}field`),
          operator: values.raw(`${prefix}operator`),
          value: readCompared(values, `${prefix}value`),
          maxAge: readSeconds(values, `${prefix}maxAge`),
          ifUnknown: values.isOn(`${prefix}run`) ? 'run' : undefined,
        },
  )
}

function ValueGuard({ guard, prefix }: { guard: Guard; prefix: string }): VNode {
  const [id, setId] = useState(guard.deviceId ?? '')
  const devices = useSomeDevices()
  const fields = fieldChoices(devices.find((device) => device.id === id.trim())?.state)
  return (
    <>
      <Row>
        <Field
          label="Device"
          name={`${prefix}device`}
          value={guard.deviceId}
          required
          suggestions={deviceChoices(devices)}
          onChange={setId}
        />
        <Field label="Its field" name={`${prefix}field`} value={guard.field} required suggestions={fields} />
      </Row>
      <Row>
        <Field
          label="Must be"
          name={`${prefix}operator`}
          value={guard.operator ?? '<'}
          choices={Object.entries(OPERATORS)}
        />
        <Field label="Value" name={`${prefix}value`} value={JSON.stringify(guard.value)} required />
        <Field label="No older than (minutes)" name={`${prefix}maxAge`} type="number" value={inMinutes(guard.maxAge)} />
      </Row>
      <Check
        label="Go ahead if the value is missing or too old"
        name={`${prefix}run`}
        isOn={guard.ifUnknown === 'run'}
      />
    </>
  )
}

export function GuardFields({ value = [] }: { value: Guard[] | undefined }): VNode {
  const [rows, setRows] = useState(() => [...value.entries()])
  const count = useRef(value.length)
  const element = useRereading(rows)
  const add = (guard: Guard): void => setRows([...rows, [count.current++, guard]])
  return (
    <div class="stack" ref={element}>
      {rows.map(([key, guard]) => (
        <fieldset key={key}>
          <legend class="label">{guard.between ? 'Only at these times' : 'Only if'}</legend>
          {guard.between ? (
            <Row>
              <Field
                label="From"
                name={`guard${key}.from`}
                value={guard.between[0]}
                required
                suggestions={EDGES}
                placeholder="sunset"
              />
              <Field
                label="Until"
                name={`guard${key}.to`}
                value={guard.between[1]}
                required
                suggestions={EDGES}
                placeholder="23:00"
              />
            </Row>
          ) : (
            <ValueGuard guard={guard} prefix={`guard${key}.`} />
          )}
          <div class="actions">
            <button type="button" onClick={() => setRows(rows.filter(([other]) => other !== key))}>
              Remove this guard
            </button>
          </div>
        </fieldset>
      ))}
      <div class="actions">
        <button type="button" onClick={() => add({})}>
          Only if…
        </button>
        <button type="button" onClick={() => add({ between: [] })}>
          Only between…
        </button>
      </div>
    </div>
  )
}
