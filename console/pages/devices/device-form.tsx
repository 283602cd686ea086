import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, me, path } from '../../client/api'
import type { Device } from '../../client/records'
import { link } from '../../client/route'
import { DialogButton } from '../../ui/buttons'
import { Check, Field, Form, Row, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'
import { HowToConnect } from './credentials'

function CommonFields({ device }: { device?: Device }): VNode {
  // A device keeps its dialect while that dialect's plugin is not loaded.
  const dialects = [...new Set([...(me.value?.server.dialects ?? []), ...(device ? [device.dialect] : [])])]
  return (
    <>
      <Field label="Name" name="name" value={device?.name} />
      <Row>
        <Field
          label="Dialect"
          name="dialect"
          value={device?.dialect}
          choices={dialects}
          hint="The platform that its firmware was written for. The agent is neo."
        />
        <Field label="Groups" name="groups" value={device?.groups.join(', ')} hint="With commas between them." />
      </Row>
    </>
  )
}

function readCommon(values: Values): object {
  return { name: values.text('name') ?? null, dialect: values.text('dialect'), groups: values.list('groups') }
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
  return (
    <Form
      submit="Add"
      onSubmit={async (values) =>
        setAdded(await call('POST', '/devices', { id: values.text('id'), ...readCommon(values) }))
      }
    >
      <Field label="Id" name="id" required hint="As the firmware uses it in its topics." />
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

export function EditDevice({ device }: { device: Device }): VNode {
  const read = (values: Values): object => ({
    ...readCommon(values),
    topics: { publish: values.list('publish'), subscribe: values.list('subscribe') },
    telemetryTopics: values.list('telemetryTopics'),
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
            value={device.telemetryTopics.join('\n')}
            hint="Filters whose JSON or bare number counts as its telemetry, whoever publishes it."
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
              choices={['result', 'ack', 'delivery']}
            />
          </Row>
          <Check label="Sign its commands" name="signCommands" isOn={device.signCommands} />
        </RecordForm>
      )}
    </DialogButton>
  )
}
