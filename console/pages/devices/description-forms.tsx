import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import {
  type Availability,
  type Control,
  type Device,
  isObject,
  type Json,
  type JsonObject,
} from '../../client/records'
import { type Choice, Field, Form, Row, type Values } from '../../ui/form'
import { askBeforeUndoing } from '../../ui/record-form'
import { parsed } from '../../ui/values'
import { own } from './readings'

/** One of the fields of a control, a reading or an availability topic. */
interface Part {
  key: string
  label: string
  /** Text, unless given. A `value` is JSON if it is typed as that, and `values` has one to a line. */
  kind?: 'number' | 'value' | 'values'
  hint?: string
  placeholder?: string
  required?: boolean
  choices?: Choice[]
}

const LABEL: Part = { key: 'label', label: 'Label' }
const UNIT: Part = { key: 'unit', label: 'Unit' }
const FIELD: Part = { key: 'field', label: 'Field', hint: 'Such as relay.state. Empty is the whole payload.' }
const CATEGORY: Part = {
  key: 'category',
  label: 'Shown',
  choices: [
    ['', 'In front'],
    ['config', 'As a setting'],
    ['diagnostic', 'As a diagnostic'],
  ],
}
const COMMAND: Part[] = [
  { key: 'commandTopic', label: 'Command topic', required: true },
  {
    key: 'payload',
    label: 'Payload',
    kind: 'value',
    hint: 'Such as {"relay": "{{ value }}"}. Empty is the bare value.',
  },
]
const STATE: Part[] = [{ key: 'stateTopic', label: 'State topic', hint: 'Without one, nothing is confirmed.' }, FIELD]
const BY_TYPE: Record<Control['type'], Part[][]> = {
  switch: [
    STATE,
    [
      { key: 'on', label: 'On is', kind: 'value', placeholder: 'ON' },
      { key: 'off', label: 'Off is', kind: 'value', placeholder: 'OFF' },
    ],
  ],
  number: [
    STATE,
    [
      { key: 'min', label: 'Lowest', kind: 'number' },
      { key: 'max', label: 'Highest', kind: 'number' },
    ],
    [{ key: 'step', label: 'Step', kind: 'number' }, UNIT],
  ],
  choice: [STATE, [{ key: 'options', label: 'Options', kind: 'values', required: true, hint: 'One to a line.' }]],
  text: [STATE],
  button: [],
}
/** What a firmware may add, and means nothing without the topic. */
const GO_WITH: Record<string, string[]> = {
  stateTopic: ['stateOn', 'stateOff', 'otherwise', 'states', 'moving', 'faults', 'silentIfUnchanged'],
  topic: ['on', 'off', 'otherwise'],
}
const READING: Part[][] = [
  [LABEL, UNIT],
  [{ key: 'topic', label: 'Topic', hint: 'Empty if it comes with the telemetry.' }, FIELD],
  [{ key: 'scale', label: 'Multiplied by', kind: 'number', placeholder: '1' }, CATEGORY],
]
const AVAILABILITY: Part[][] = [
  [{ key: 'topic', label: 'Topic', required: true }, FIELD],
  [
    { key: 'online', label: 'Online is', kind: 'value', placeholder: 'online' },
    { key: 'offline', label: 'Offline is', kind: 'value', placeholder: 'offline' },
  ],
]

/** Text that would be read back as something else is in quotes. */
function written(value: Json): string {
  const isPlain = typeof value === 'string' && value === value.trim() && value !== '' && parsed(value) === undefined
  return isPlain ? value : JSON.stringify(value)
}

function Parts({ rows, of }: { rows: Part[][]; of: object | undefined }): VNode {
  const shown = ({ key, kind }: Part): string => {
    const value = (of as JsonObject | undefined)?.[key]
    if (value === undefined) return ''
    if (kind === 'values') return [value].flat().map(written).join('\n')
    return kind === 'value' ? written(value) : String(value)
  }
  const field = ({ key, kind, ...part }: Part, value: string): VNode => (
    <Field
      {...part}
      key={key}
      name={`part.${key}`}
      value={value}
      type={kind === 'number' ? 'number' : 'text'}
      {...(kind === 'values' && { rows: 3 })}
    />
  )
  return (
    <>
      {rows.map((row) => (
        <Row key={row[0]?.key}>{row.map((part) => field(part, shown(part)))}</Row>
      ))}
    </>
  )
}

/** Of a stored one, only what was changed, with `null` for what was emptied. */
function readParts(values: Values, rows: Part[][], stored: object | undefined): JsonObject {
  const read = ({ key, kind }: Part): Json => {
    const text = values.text(`part.${key}`)
    if (text === undefined) return null
    if (kind === 'values') return values.lines(`part.${key}`).map((line) => parsed(line) ?? line)
    if (kind === 'number') return Number(text)
    const value = kind === 'value' ? (parsed(text) ?? text) : text
    return key === 'payload' && typeof value !== 'string' && !isObject(value) ? text : value
  }
  const isChanged = ({ key }: Part): boolean => values.raw(`part.${key}`) !== values.opened.raw(`part.${key}`)
  const entries = rows.flat().flatMap((part) => {
    const value = read(part)
    if (stored ? !isChanged(part) : value === null) return []
    const lost = value === null ? (own(GO_WITH, part.key) ?? []).filter((key) => key in (stored ?? {})) : []
    return [[part.key, value], ...lost.map((key) => [key, null])]
  })
  return Object.fromEntries(entries)
}

interface Props {
  device: Device
  /** Absent for a new one. */
  name?: string | undefined
  onSaved(): void
}

interface NamedProps extends Props {
  section: 'controls' | 'readings'
  rows: Part[][]
  nameHint: string
  /** What a new one has beside its parts. */
  more?: JsonObject
  children?: VNode | false
}

function NamedForm({ device, name, section, rows, nameHint, more, children, onSaved }: NamedProps): VNode {
  const [opened] = useState<object | undefined>(name === undefined ? undefined : own<object>(device[section], name))
  const route = path`/devices/${device.id}`
  const submit = async (values: Values): Promise<void> => {
    const named = name ?? values.text('name') ?? ''
    const patch = readParts(values, rows, opened)
    const current = own<object>((await call<Device>('GET', route))[section], named)
    if (current && !opened) throw new Error(`There is already one named “${named}”. Edit that one instead`)
    if (opened && !current) throw new Error('Someone else has removed it')
    askBeforeUndoing(opened ?? {}, current ?? {}, Object.keys(patch))
    await call('PATCH', route, { [section]: { [named]: opened ? patch : { ...more, ...patch } } })
    onSaved()
  }
  return (
    <Form submit="Save" onSubmit={submit}>
      {name === undefined && (
        <Row>
          <Field label="Name" name="name" required hint={nameHint} />
          {children}
        </Row>
      )}
      <Parts rows={rows} of={opened} />
    </Form>
  )
}

export function ControlForm(props: Props): VNode {
  const [type, setType] = useState(own(props.device.controls, props.name ?? '')?.type ?? 'switch')
  const rows = [COMMAND, ...BY_TYPE[type], [LABEL, CATEGORY]]
  return (
    <NamedForm {...props} section="controls" rows={rows} more={{ type }} nameHint="As commands and roles call it.">
      <Field label="Type" choices={Object.keys(BY_TYPE)} onChange={(chosen) => setType(chosen as Control['type'])} />
    </NamedForm>
  )
}

export function ReadingForm(props: Props): VNode {
  return (
    <NamedForm {...props} section="readings" rows={READING} nameHint="As it is in the state, with dots if nested." />
  )
}

/** The server takes the whole list, so it is read anew first. With no `next`, the entry is removed. */
export async function replaceAvailability(id: string, old: Availability | undefined, next?: object): Promise<void> {
  const route = path`/devices/${id}`
  const { availability = [] } = await call<Device>('GET', route)
  const index = old
    ? availability.findIndex((each) => JSON.stringify(each) === JSON.stringify(old))
    : availability.length
  if (index === -1) throw new Error('Someone else has changed this topic meanwhile')
  await call('PATCH', route, { availability: (availability as object[]).toSpliced(index, 1, ...(next ? [next] : [])) })
}

export function AvailabilityForm({ device, entry, onSaved }: Props & { entry?: Availability }): VNode {
  const [opened] = useState(entry)
  const submit = async (values: Values): Promise<void> => {
    const fields = Object.entries({ ...opened, ...readParts(values, AVAILABILITY, opened) })
    await replaceAvailability(device.id, opened, Object.fromEntries(fields.filter(([, value]) => value !== null)))
    onSaved()
  }
  return (
    <Form submit="Save" onSubmit={submit}>
      <Parts rows={AVAILABILITY} of={opened} />
    </Form>
  )
}
