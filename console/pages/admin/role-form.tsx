import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Role, Rule, Scope } from '../../client/records'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'
import { NUMBER_PATTERN } from '../../ui/values'
import { useSchemas } from '../commands/payload-fields'
import { own } from '../devices/readings'

const KNOWN_TYPES: Choice[] = [
  ['set', 'switches, sliders and choices'],
  ['*', 'every type that has no rule'],
]
const VERDICTS: Choice[] = [
  ['allowed', 'Allowed'],
  ['approval', 'Needs approval'],
  ['forbidden', 'Forbidden'],
]

/** A role in the form that an edit takes. */
export type Definition = Pick<Role, 'commands' | 'mqtt' | 'see'>

function ScopeFields({ name, scope }: { name: string; scope: Scope | undefined }): VNode {
  return (
    <Row>
      <Field label="Devices" name={`${name}.devices`} value={scope?.devices?.join(', ')} hint="Ids, with commas." />
      <Field label="Groups" name={`${name}.groups`} value={scope?.deviceGroups?.join(', ')} hint="Either will do." />
    </Row>
  )
}

const verdictOf = ({ allowed, requireApproval }: Rule): string =>
  !allowed ? 'forbidden' : requireApproval ? 'approval' : 'allowed'
const reachOf = ({ devices, deviceGroups }: Scope): string => ((devices ?? deviceGroups) ? 'some' : 'all')
const limitsOf = ({ maxValue = {} }: Rule): string =>
  Object.entries(maxValue)
    .filter(([field]) => field !== 'for')
    .map(([field, most]) => `${field}=${most}`)
    .join('\n')

interface RuleProps {
  name: string
  type: string
  rule: Rule
  types: Choice[]
  onRemove(): void
}

function RuleFields({ name, type, rule, types, onRemove }: RuleProps): VNode {
  const [verdict, setVerdict] = useState(verdictOf(rule))
  const [reach, setReach] = useState(reachOf(rule))
  const [hasFields, setHasFields] = useState(rule.fields !== undefined)
  return (
    <fieldset aria-label="Rule">
      <Row>
        <Field label="Command type" name={`${name}.type`} value={type} suggestions={types} required />
        <Field label="Is" name={`${name}.verdict`} value={verdict} choices={VERDICTS} onChange={setVerdict} />
      </Row>
      {verdict === 'approval' && (
        <Field
          label="Approved by the roles"
          name={`${name}.approvers`}
          value={rule.approvers?.join(', ')}
          placeholder="admin"
        />
      )}
      {verdict !== 'forbidden' && (
        <>
          <Field
            label="On"
            name={`${name}.reach`}
            value={reach}
            choices={[
              ['some', 'Chosen devices'],
              ['all', 'Every device'],
            ]}
            onChange={setReach}
          />
          {reach === 'some' && <ScopeFields name={name} scope={rule} />}
          <details open={rule.requireFor || rule.maxValue?.for !== undefined}>
            <summary>Limits on time</summary>
            <div class="stack tight">
              <Check label="Only for a time, and never for good" name={`${name}.requireFor`} isOn={rule.requireFor} />
              <Field
                label="Longest time (minutes)"
                name={`${name}.longest`}
                type="number"
                value={inMinutes(rule.maxValue?.for)}
                hint="Of a command that is given a time."
              />
            </div>
          </details>
          <details open={rule.fields !== undefined || limitsOf(rule) !== ''}>
            <summary>Limits on the payload</summary>
            <div class="stack tight">
              <Check label="Only certain fields" name={`${name}.hasFields`} isOn={hasFields} onChange={setHasFields} />
              {hasFields && (
                <Field
                  label="Fields"
                  name={`${name}.fields`}
                  value={rule.fields?.join(', ')}
                  hint="With commas. For set, these are the controls. None allows only an empty payload."
                />
              )}
              <Field
                label="Highest values"
                name={`${name}.limits`}
                rows={2}
                value={limitsOf(rule)}
                hint="One to a line, such as litres=20."
              />
            </div>
          </details>
        </>
      )}
      <div class="actions">
        <button type="button" class="danger" onClick={onRemove}>
          Remove this rule
        </button>
      </div>
    </fieldset>
  )
}

function GrantFields({ right, grant }: { right: 'publish' | 'subscribe'; grant: string[] | true }): VNode {
  const [isAll, setAll] = useState(grant === true)
  return (
    <>
      <Check label={`May ${right} to every topic`} name={`${right}.all`} isOn={isAll} onChange={setAll} />
      {!isAll && (
        <Field label={`May ${right} to`} name={right} rows={2} value={grant === true ? '' : grant.join('\n')} />
      )}
    </>
  )
}

const seeingOf = ({ see }: Definition): string => (see === true ? 'all' : see ? 'some' : 'none')

export function RoleFields({ role }: { role: Definition }): VNode {
  const { commands, mqtt, see } = role
  const stored = Object.entries(commands)
  const [rules, setRules] = useState(stored.map((_, index) => index))
  const [count, setCount] = useState(stored.length)
  const [seeing, setSeeing] = useState(seeingOf(role))
  const types = [...KNOWN_TYPES, ...useSchemas().flatMap(({ type }) => (type === 'set' ? [] : [type]))]
  const hasTopics = [mqtt.publish, mqtt.subscribe].some((grant) => grant === true || grant.length > 0)
  return (
    <>
      <h3>Commands</h3>
      {rules.map((index) => {
        const [type, rule] = stored[index] ?? [rules.length > 1 ? '' : 'set', { allowed: true, devices: [] }]
        const remove = (): void => setRules(rules.filter((each) => each !== index))
        return <RuleFields key={index} name={`rule${index}`} {...{ type, rule, types }} onRemove={remove} />
      })}
      <div class="actions">
        <button
          type="button"
          onClick={() => {
            setRules([...rules, count])
            setCount(count + 1)
          }}
        >
          Add a rule
        </button>
        {rules.length === 0 && <small>It may send no command.</small>}
      </div>
      <h3>Reading</h3>
      <Field
        label="Sees"
        name="seeing"
        value={seeing}
        choices={[
          ['none', 'Only the devices that it may command'],
          ['some', 'Those, and chosen others'],
          ['all', 'Every device'],
        ]}
        onChange={setSeeing}
      />
      {seeing === 'some' && (
        <fieldset aria-label="Also sees">
          <ScopeFields name="see" scope={see === true ? undefined : see} />
        </fieldset>
      )}
      <details open={hasTopics || mqtt.fallback !== undefined}>
        <summary>MQTT topics</summary>
        <div class="stack tight">
          <small>
            One filter to a line. A level may be %u, the user's name, or %c, the client id. Publishing to a command
            topic passes by the rules above.
          </small>
          <GrantFields right="publish" grant={mqtt.publish} />
          <GrantFields right="subscribe" grant={mqtt.subscribe} />
          <Field label="But never" name="deny" rows={2} value={mqtt.deny?.join('\n')} />
          <Check
            label="Grant any subscription, and deliver only what is permitted"
            name="broadFilters"
            isOn={mqtt.broadFilters}
          />
          {mqtt.fallback && <p class="notice">It also has fallback topics, which stay. “JSON” shows them.</p>}
        </div>
      </details>
    </>
  )
}

function readScope(values: Values, name: string, stored: Scope | undefined): Scope {
  const devices = values.listOr(`${name}.devices`, stored?.devices)
  const deviceGroups = values.listOr(`${name}.groups`, stored?.deviceGroups)
  const wasEmpty = stored && reachOf(stored) === 'some' && !stored.devices?.length && !stored.deviceGroups?.length
  if (devices.length + deviceGroups.length > 0)
    return {
      devices: devices.length > 0 ? devices : undefined,
      deviceGroups: deviceGroups.length > 0 ? deviceGroups : undefined,
    }
  if (wasEmpty) return stored
  throw new Error('Name a device or a group for “chosen” ones')
}

function readLimits(text: string, longest: number | undefined): Record<string, number> | undefined {
  const entries = text
    .split('\n')
    .filter((line) => line.trim())
    .map((line) => {
      const [, field = '', most = ''] = /^(.*)=(.*)$/.exec(line) ?? []
      if (field.trim() && new RegExp(`^${NUMBER_PATTERN}$`).test(most)) return [field.trim(), Number(most)]
      throw new Error(`Write each highest value on a line of its own, like litres=20.5, and not “${line.trim()}”`)
    })
  if (longest !== undefined) entries.push(['for', longest])
  return entries.length > 0 ? Object.fromEntries(entries) : undefined
}

function readRule(values: Values, name: string, stored: Rule | undefined): Rule {
  if (stored && !values.hasChanged(`${name}.`)) return stored
  const verdict = values.raw(`${name}.verdict`)
  if (verdict === 'forbidden') return { allowed: false }
  const approvers = values.list(`${name}.approvers`)
  const { devices, deviceGroups } =
    values.raw(`${name}.reach`) === 'some' ? readScope(values, name, stored) : ({} as Scope)
  return {
    ...{ allowed: true, devices, deviceGroups },
    fields: values.isOn(`${name}.hasFields`) ? values.listOr(`${name}.fields`, stored?.fields) : undefined,
    maxValue: readLimits(values.raw(`${name}.limits`), readSeconds(values, `${name}.longest`)),
    requireFor: values.isOn(`${name}.requireFor`) || undefined,
    ...(verdict === 'approval' && { requireApproval: true, approvers: approvers.length > 0 ? approvers : undefined }),
  }
}

/** What was not touched is exactly as in `opened`. */
export function readRole(values: Values, opened: Definition): Definition {
  const stored = Object.values(opened.commands)
  const rules = values.names().flatMap((each): [string, Rule][] => {
    const [, name = '', index] = /^(rule(\d+))\.type$/.exec(each) ?? []
    return name ? [[values.text(each) ?? '', readRule(values, name, stored[Number(index)])]] : []
  })
  const commands = Object.fromEntries(rules)
  const [twice] = rules.find(([type, rule]) => own(commands, type) !== rule) ?? []
  if (twice !== undefined) throw new Error(`There are two rules for “${twice}”, and a type has one`)
  const { mqtt } = opened
  const grant = (right: 'publish' | 'subscribe'): string[] | true =>
    values.isOn(`${right}.all`) || values.lines(right, mqtt[right] === true ? undefined : mqtt[right])
  const seeing = values.raw('seeing')
  const readSee = (): Definition['see'] =>
    seeing === 'some' ? readScope(values, 'see', undefined) : seeing === 'all' || undefined
  return {
    commands,
    mqtt: {
      ...mqtt,
      ...{ publish: grant('publish'), subscribe: grant('subscribe'), deny: values.lines('deny', mqtt.deny) },
      broadFilters: values.isOn('broadFilters'),
    },
    see: values.hasChanged('see') ? readSee() : opened.see,
  }
}
