import type { VNode } from 'preact'
import { call, me, path } from '../../client/api'
import type { Condition } from '../../client/records'
import { isOperator, mayAct } from '../../client/rights'
import { Card, Warning } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { lengthInWords, OPERATORS, settingInWords } from '../schedules/sentences'
import type { AlertRule } from './records'
import { RuleForm } from './rule-form'

function conditionInWords({ field, operator = '', value }: Partial<Condition>): string {
  return `${field} is ${OPERATORS[operator]} ${settingInWords(value)}`
}

function whenInWords({ when, for: seconds, clearWhen }: AlertRule): string {
  const absence = when.offline ? 'it is offline' : `it sends no ${when.field ?? 'reading'}`
  const lasting = seconds ? ` for ${lengthInWords(seconds)}` : ''
  return `${when.operator ? conditionInWords(when) : absence}${lasting}${clearWhen ? `, until ${conditionInWords(clearWhen)}` : ''}`
}

function targetInWords({ deviceId, deviceIds = [], group }: AlertRule): string {
  if (deviceIds.length > 0) return deviceIds.length > 3 ? `${deviceIds.length} devices` : deviceIds.join(', ')
  return deviceId ?? (group === undefined ? 'every device' : `the group ${group}`)
}

export function AddRule({ deviceId }: { deviceId?: string }): VNode | null {
  if (!mayAct()) return null
  return (
    <DialogButton label="Add rule" title="Add alert rule" kind="primary">
      {(close) => <RuleForm deviceId={deviceId} onDone={close} />}
    </DialogButton>
  )
}

function Controls({ rule }: { rule: AlertRule }): VNode | null {
  const { ruleId, name, createdBy } = rule
  if (!isOperator() && !(mayAct() && createdBy === me.value?.name)) return null
  return (
    <>
      <DialogButton label="Edit" title={`Edit ${name}`}>
        {(close) => <RuleForm rule={rule} onDone={close} />}
      </DialogButton>
      <Button
        kind="danger"
        confirm={`Delete ${name}? Its open alerts end.`}
        onClick={() => call('DELETE', path`/alert-rules/${ruleId}`)}
      >
        Delete
      </Button>
    </>
  )
}

export function AlertRules(): VNode {
  return (
    <>
      <SharedHeading>
        <AddRule />
      </SharedHeading>
      <Card>
        <List<AlertRule>
          route="/alert-rules"
          watch={{ everyMs: 10_000 }}
          keyOf={({ ruleId }) => ruleId}
          empty="No rules. One tells you when a value crosses a limit, or when a device is offline or silent."
          columns={{
            Rule: (rule) => (
              <>
                {rule.name} <Warning of={rule} isBrief />
              </>
            ),
            Of: targetInWords,
            When: whenInWords,
            Tells: ({ channels, repeat }) =>
              `${channels?.join(', ') ?? 'the default channels'}${repeat ? `, again after each ${lengthInWords(repeat)}` : ''}`,
            '': (rule) => <Controls rule={rule} />,
          }}
        />
      </Card>
    </>
  )
}
