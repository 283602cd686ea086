import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { postOnce } from '../../client/api'
import type { Device, JsonObject, Schedule } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { link } from '../../client/route'
import { DialogButton, tell } from '../../ui/buttons'
import { Field, Form, Row, type Values } from '../../ui/form'
import { PayloadFields, readPayload, useSchemas } from './payload-fields'
import { RolloutFields, readRollout } from './rollout-fields'
import { sendCommand, type Target, withRollout } from './send'
import { readTarget, TargetFields } from './target-fields'
import { readTimed, TimedFields } from './timed-fields'

interface Props {
  device?: Device | undefined
  operation?: { type: string; schema: JsonObject }
  onDone(): void
}

/** A device's controls as the schema of `set`, so that its form has a field for each. */
function schemaOfSet({ controls = {} }: Device): JsonObject | undefined {
  const properties = Object.entries(controls).map(([name, { type, label, unit, min, max, options }]) => {
    const shape = {
      switch: { type: 'boolean' },
      button: { enum: [true] },
      choice: { enum: options },
      text: { type: 'string' },
      number: { type, minimum: min, maximum: max },
    }[type]
    return [name, { ...shape, description: [label, unit].filter(Boolean).join(', ') }]
  })
  return properties.length > 0 ? { type: 'set', properties: Object.fromEntries(properties) } : undefined
}

export function CommandForm({ device, operation, onDone }: Props): VNode {
  const schemas = useSchemas()
  const ofSet = device && schemaOfSet(device)
  const [type, setType] = useState(operation?.type ?? (ofSet ? 'set' : ''))
  const [later, setLater] = useState('')
  const schema =
    operation?.schema ??
    (type === 'set' ? ofSet : undefined) ??
    schemas.find((each) => each.type === type && each.properties)

  const submit = async (values: Values): Promise<void> => {
    const target = device ? { deviceId: device.id } : withRollout(readTarget(values) as Target, readRollout(values))
    const payload = readPayload(values, schema)
    const options = {
      expireAfter: values.number('expireAfter'),
      timeout: values.number('timeout'),
      retryCount: values.number('retries'),
      priority: values.text('priority'),
      key: values.text('key'),
      ...readTimed(values),
    }
    if (later) {
      const body = { schedule: { time: new Date(later).toISOString() }, command: { ...target, type, payload, options } }
      const { scheduleId, warning } = await postOnce<Schedule>('/schedules', body)
      tell(
        <>
          <a href={link('schedules', scheduleId)}>{type} is scheduled</a>
          {warning && `. ${warning}`}
        </>,
        warning !== undefined,
      )
    } else {
      await sendCommand(target, type, payload, options)
    }
    onDone()
  }
  const types = schemas.map((each) => each.type).filter((each) => mayCommand(device, each))
  return (
    <Form submit={later ? 'Schedule' : 'Send now'} onSubmit={submit}>
      {!device && <TargetFields />}
      {!operation && (
        <Field label="Type" value={type} required suggestions={types} onChange={(typed) => setType(typed.trim())} />
      )}
      <PayloadFields schema={schema} />
      <TimedFields types={types} />
      <Row>
        <Field
          label="Run later, at"
          type="datetime-local"
          onChange={setLater}
          hint="In this browser's time zone. Empty is now."
        />
        <Field
          label="Expires after (s)"
          name="expireAfter"
          type="number"
          hint="If it is not delivered by then. Empty is an hour, or 30 days for an aws device."
        />
      </Row>
      <details>
        <summary>Options</summary>
        <Row>
          <Field label="Timeout (s)" name="timeout" type="number" />
          <Field label="Retries" name="retries" type="number" />
          <Field label="Priority" name="priority" value="normal" choices={['high', 'normal', 'low']} />
        </Row>
        <Field label="Key" name="key" hint="It takes the place of this device's open commands with the same key." />
      </details>
      {!device && <RolloutFields />}
    </Form>
  )
}

export function SendButton({ device }: { device?: Device }): VNode {
  return (
    <DialogButton label="Send command" kind="primary">
      {(close) => <CommandForm device={device} onDone={close} />}
    </DialogButton>
  )
}
