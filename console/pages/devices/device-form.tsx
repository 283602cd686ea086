import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, me, path } from '../../client/api'
import type { Device } from '../../client/records'
import { go, link } from '../../client/route'
import { DialogButton } from '../../ui/buttons'
import { Check, Field, Form, Row, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'
import { HowToConnect } from './credentials'
import { TOPIC_HINTS } from './dialect-names'
import { own } from './readings'

/** Only an announcement can say what such a device has. */
const ONLY_FOUND = 'homeassistant'

function CommonFields({ device }: { device?: Device }): VNode {
  // A device keeps its dialect while that dialect's plugin is not loaded.
  const loaded = me.value?.server.dialects.filter((each) => each !== ONLY_FOUND) ?? []
  const dialects = [...new Set([...loaded, ...(device ? [device.dialect] : [])])]
  const [dialect = '', setDialect] = useState(device?.dialect ?? dialects[0])
  const described = own(me.value?.server.describedDialects, dialect)
  return (
    <>
      <Field label="Name" name="name" value={device?.name} />
      <Row>
        <Field
          label="Dialect"
          name="dialect"
          value={device?.dialect}
          choices={dialects}
          hint="The platform that its firmware was written for. The agent is neo, and custom is anything with topics of its own."
          onChange={setDialect}
        />
        <Field label="Groups" name="groups" value={device?.groups.join(', ')} hint="With commas between them." />
      </Row>
      {described && (
        <Row>
          {described.needsTopic && (
            <Field label="Topic" name="topic" value={device?.topic} required hint={own(TOPIC_HINTS, dialect)} />
          )}
          <Field
            label="Only through"
            name="carrier"
            value={device?.carrier}
            hint="The one user, device or bridge that may speak for it. Empty is any with the right to its topics."
          />
        </Row>
      )}
    </>
  )
}

function readCommon(values: Values): object {
  const shown = ['topic', 'carrier'].filter((name) => values.isOn(name))
  return {
    ...{ name: values.text('name') ?? null, dialect: values.text('dialect'), groups: values.list('groups') },
    ...Object.fromEntries(shown.map((name) => [name, values.text(name) ?? null])),
  }
}

function AddSteps(): VNode {
  const [added, setAdded] = useState<Device>()
  if (added) {
    return (
      <div class="stack">
        <HowToConnect device={added} />
        <a href={link('devices', added.id)}>Open {added.id}</a>
      </div>
    )
  }
  const submit = async (values: Values): Promise<void> => {
    const device = await call<Device>('POST', '/devices', { id: values.text('id'), ...readCommon(values) })
    // It needs no login of its own. One with no topic has yet to be described.
    if (device.controls) go(link('devices', device.id, device.topic ? 'overview' : 'description'))
    else setAdded(device)
  }
  return (
    <Form submit="Add" onSubmit={submit}>
      <Field
        label="Id"
        name="id"
        required
        hint="As the firmware uses it in its topics, unless the dialect asks for those."
      />
      <CommonFields />
    </Form>
  )
}

export function AddDevice(): VNode {
  return (
    <DialogButton label="Add device" kind="primary">
      {() => <AddSteps />}
    </DialogButton>
  )
}

const NAMED = /^(.*\S)\s+as\s+(\S.*)$/

function readTelemetryTopics(values: Values, { telemetryTopics }: Device): Device['telemetryTopics'] {
  return values.lines('telemetryTopics').map((line) => {
    const [, topic, as] = NAMED.exec(line) ?? []
    // A stored topic may have " as " in it.
    return topic && as && !telemetryTopics.includes(line) ? { topic, as } : line
  })
}

export function EditDevice({ device }: { device: Device }): VNode {
  const read = (values: Values): object => ({
    ...readCommon(values),
    topics: { publish: values.list('publish'), subscribe: values.list('subscribe') },
    telemetryTopics: readTelemetryTopics(values, device),
    timeField: values.text('timeField') ?? null,
    minCommandIntervalMs: values.number('interval') ?? 0,
    completeOn: values.text('completeOn'),
    signCommands: values.isOn('signCommands'),
  })
  return (
    <DialogButton label="Edit" title={`Edit ${device.id}`}>
      {(close) => (
        <RecordForm stored={device} route={path`/devices/${device.id}`} read={read} onSaved={close}>
          <CommonFields device={device} />
          <Row>
            <Field label="May also publish to" name="publish" rows={2} value={device.topics.publish.join('\n')} />
            <Field label="May also subscribe to" name="subscribe" rows={2} value={device.topics.subscribe.join('\n')} />
          </Row>
          <Field
            label="Also plot these topics"
            name="telemetryTopics"
            rows={2}
            value={device.telemetryTopics
              .map((each) => (typeof each === 'string' ? each : `${each.topic} as ${each.as}`))
              .join('\n')}
            hint="One filter to a line; its messages count as telemetry, whoever publishes them. “barn/status/1 as left” puts their fields under “left”."
          />
          <Field
            label="Field with a reading's own time"
            name="timeField"
            value={device.timeField}
            hint="For a device that sends what it has buffered. Empty files each reading under its arrival."
          />
          <Row>
            <Field
              label="Milliseconds between commands"
              name="interval"
              type="number"
              value={device.minCommandIntervalMs}
            />
            <Field
              label="Commands complete on"
              name="completeOn"
              value={device.completeOn}
              choices={device.controls ? ['result', 'delivery'] : ['result', 'ack', 'delivery']}
            />
          </Row>
          <Check label="Sign its commands" name="signCommands" isOn={device.signCommands} />
        </RecordForm>
      )}
    </DialogButton>
  )
}
