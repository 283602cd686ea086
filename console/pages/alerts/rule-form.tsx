import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { call, path, withQuery } from '../../client/api'
import type { Condition, Device } from '../../client/records'
import { isAdmin, seesEveryDevice } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Time } from '../../ui/basics'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'
import { RecordForm } from '../../ui/record-form'
import { counted } from '../../ui/words'
import { deviceChoices, fieldChoices, readCompared, useRereading, useSomeDevices } from '../schedules/guard-fields'
import { OPERATORS } from '../schedules/sentences'
import type { AlertRule, Channel } from './records'

const TYPING_MS = 400
const CHANNEL = 'channel.'
const KINDS: Choice[] = [
  ['condition', 'A value crosses a limit'],
  ['offline', 'It is offline'],
  ['silent', 'It sends no reading'],
]

interface Outlook {
  count: number | null
  reason?: string
  days: number
  devices: number
  ofDevices: number
  lastAt: string | null
  warning?: string
}

function readCondition(values: Values, prefix: string): Condition {
  const [field, operator] = [values.text(`${prefix}field`), values.raw(`${prefix}operator`)]
  if (!field || !values.text(`${prefix}value`)) throw new Error('Give a field, and the value to compare it with')
  return { field, operator, value: readCompared(values, `${prefix}value`) }
}

/** What is left empty is `null`, which takes it out of a stored rule. */
function readRule(values: Values, stored: AlertRule | undefined): object {
  const [kind, of] = [values.raw('kind'), values.raw('of')]
  const ids = of === 'devices' ? values.list('named') : []
  if (of !== 'all' && values.list('named').length === 0) throw new Error('Name what it watches')
  const absence = { [kind]: true, field: kind === 'silent' ? values.text('silent.field') : undefined }
  const ticked = values.names().flatMap((name) => (name.startsWith(CHANNEL) ? name.slice(CHANNEL.length) : []))
  return {
    name: values.text('name'),
    deviceId: ids.length === 1 ? ids[0] : null,
    deviceIds: ids.length > 1 ? ids : null,
    group: of === 'group' ? values.text('named') : null,
    when: kind === 'condition' ? readCondition(values, 'when.') : absence,
    for: readSeconds(values, 'for') ?? 0,
    clearWhen: values.isOn('clears') ? readCondition(values, 'clear.') : null,
    repeat: readSeconds(values, 'repeat') ?? null,
    channels: isAdmin() ? ticked : stored?.channels,
    message: values.text('message') ?? null,
  }
}

function ConditionRow(props: {
  label: string
  prefix: string
  value: Partial<Condition> | undefined
  fields: Choice[]
  onField?(field: string): void
}): VNode {
  const { label, prefix, value, fields, onField } = props
  return (
    <Row>
      <Field
        label={`${label} field`}
        name={`${prefix}field`}
        value={value?.field}
        required
        suggestions={fields}
        onChange={onField}
      />
      <Field
        label={`${label} test`}
        name={`${prefix}operator`}
        value={value?.operator}
        choices={Object.entries(OPERATORS)}
      />
      <Field label={`${label} value`} name={`${prefix}value`} value={JSON.stringify(value?.value)} required />
    </Row>
  )
}

function ChannelChecks({ chosen = [] }: { chosen: string[] | undefined }): VNode {
  const loaded = useLoad<Channel[]>('/channels?limit=1000').body ?? []
  // The rule's own are there from the start, so that the form shows what is stored before the list has come.
  const names = [...new Set([...chosen, ...loaded.map(({ name }) => name)])]
  return (
    <fieldset>
      <legend class="label">Channels. With none ticked, the default ones are told</legend>
      {names.map((name) => (
        <Check key={name} label={name} name={CHANNEL + name} isOn={chosen.includes(name)} />
      ))}
    </fieldset>
  )
}

/** `draft` is the rule as JSON, or nothing while the form is not whole. */
function LastWeek({ draft }: { draft: string | undefined }): VNode | null {
  const [outlook, setOutlook] = useState<Outlook | Error>()
  useEffect(() => {
    let isWanted = true
    const show = (found: Outlook | Error): unknown => isWanted && setOutlook(found)
    const ask = (): unknown =>
      draft && call<Outlook>('POST', '/alert-rules/preview', JSON.parse(draft)).then(show, show)
    const timer = setTimeout(ask, TYPING_MS)
    setOutlook(undefined)
    return () => {
      isWanted = false
      clearTimeout(timer)
    }
  }, [draft])
  if (!outlook) return null
  if (outlook instanceof Error) return <p class="muted">{outlook.message}</p>
  const { count, reason, days, devices, ofDevices, lastAt, warning } = outlook
  return (
    <p class={warning ? 'notice' : 'muted'} role="status">
      {count === null
        ? `How often it would have fired is not known. ${reason}`
        : `In the last ${counted(days, 'day')} it would have fired ${counted(count, 'time')}`}
      {count !== null && devices < ofDevices && ` on ${devices} of its ${ofDevices} devices`}
      {lastAt && (
        <>
          , last <Time at={lastAt} />
        </>
      )}
      . {warning && `${warning}.`}
    </p>
  )
}

export function RuleForm({
  rule,
  deviceId,
  onDone,
}: {
  rule?: AlertRule
  deviceId?: string | undefined
  onDone(): void
}): VNode {
  const { when, group, clearWhen } = rule ?? {}
  const ids = rule?.deviceIds?.join(', ') ?? rule?.deviceId ?? deviceId
  const [kind, setKind] = useState(when?.offline ? 'offline' : when?.silent ? 'silent' : 'condition')
  const [of, setOf] = useState(group !== undefined ? 'group' : ids || !rule ? 'devices' : 'all')
  const [named, setNamed] = useState(ids ?? group ?? '')
  const [field, setField] = useState(when?.field)
  const [clears, setClears] = useState(clearWhen !== undefined)
  const [draft, setDraft] = useState<string>()
  const element = useRereading(kind, of, clears)
  const some = useSomeDevices()
  const [first = ''] = named.split(',').map((each) => each.trim())
  const found = useLoad<Device[]>(withQuery('/devices', { search: of === 'all' ? '' : first, limit: 200 })).body ?? []
  const covered = found.filter(
    ({ id, groups }) => of === 'all' || (of === 'group' ? groups.includes(first) : id === first),
  )
  const fields = [...new Map(covered.flatMap(({ state }) => fieldChoices(state) as [string, string][]))]
  const targets: Choice[] = [
    ['devices', 'These devices'],
    ['group', 'Each device of a group'],
    ...(seesEveryDevice() ? [['all', 'Every device'] as Choice] : []),
  ]
  const onInput = (values: Values): void => {
    try {
      setDraft(JSON.stringify({ ...readRule(values, rule), name: 'Draft', message: null }))
    } catch {
      setDraft(undefined)
    }
  }
  return (
    <RecordForm<AlertRule>
      stored={rule}
      route={rule ? path`/alert-rules/${rule.ruleId}` : '/alert-rules'}
      read={(values) => readRule(values, rule)}
      onInput={onInput}
      onSaved={onDone}
    >
      <div class="stack" ref={element}>
        <Field label="Name" name="name" value={rule?.name} required hint="The title of its messages." />
        <Row>
          <Field label="Watch" name="of" value={of} choices={targets} onChange={setOf} />
          {of !== 'all' && (
            <Field
              label="Named"
              name="named"
              value={named}
              required
              suggestions={of === 'group' ? [...new Set(some.flatMap(({ groups }) => groups))] : deviceChoices(some)}
              onChange={setNamed}
            />
          )}
        </Row>
        <Row>
          <Field label="When" name="kind" value={kind} choices={KINDS} onChange={setKind} />
          <Field
            label="For at least (minutes)"
            name="for"
            type="number"
            value={inMinutes(rule?.for || undefined)}
            required={kind === 'silent'}
          />
        </Row>
        {kind === 'condition' && (
          <ConditionRow label="The" prefix="when." value={when} fields={fields} onField={setField} />
        )}
        {kind === 'silent' && (
          <Field
            label="Of the field"
            name="silent.field"
            value={when?.field}
            suggestions={fields}
            hint="Empty is any."
          />
        )}
        <Check label="It is over only at another value" name="clears" isOn={clears} onChange={setClears} />
        {clears && (
          <ConditionRow
            label="Clearing"
            prefix="clear."
            value={clearWhen ?? { field, operator: '<' }}
            fields={fields}
          />
        )}
        <Field
          label="Tell again each (minutes)"
          name="repeat"
          type="number"
          value={inMinutes(rule?.repeat)}
          hint="Until someone acknowledges. Empty tells once."
        />
        {isAdmin() && <ChannelChecks chosen={rule?.channels} />}
        <Field
          label="Message"
          name="message"
          rows={2}
          value={rule?.message}
          hint="A Liquid template. Empty gives the device, its value and the time."
        />
        <LastWeek draft={draft} />
      </div>
    </RecordForm>
  )
}
