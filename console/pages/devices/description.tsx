import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Availability, Device } from '../../client/records'
import { Card } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { Table } from '../../ui/list'
import { AvailabilityForm, ControlForm, ReadingForm, replaceAvailability } from './description-forms'
import { own } from './readings'

const MODES = {
  all: 'while all of these say so',
  any: 'while any of these says so',
  latest: 'if the latest of these says so',
}

type Section = 'controls' | 'readings'

function Source({ topic, field }: { topic?: string | undefined; field?: string | undefined }): VNode {
  return (
    <>
      <code>{topic}</code>
      {field && <small class="below">field {field}</small>}
    </>
  )
}

function Name({ device, section, name }: { device: Device; section: Section; name: string }): VNode {
  const isChanged = device.dialect !== 'custom' && own(device.overrides?.[section], name)
  const note = [own<{ label?: string | undefined }>(device[section], name)?.label, isChanged && 'changed here']
  return (
    <>
      {name}
      <small class="below">{note.filter(Boolean).join(' · ')}</small>
    </>
  )
}

function buttonsFor(device: Device, section: Section, noun: string, Form: typeof ControlForm) {
  const patch = (change: object | null): Promise<unknown> =>
    call('PATCH', path`/devices/${device.id}`, { [section]: change })
  return {
    actions: (
      <>
        {device.dialect !== 'custom' && device.overrides?.[section] && (
          <Button
            confirm={`Drop all that was changed here, and take the ${section} as the device announces them?`}
            onClick={() => patch(null)}
          >
            Undo changes
          </Button>
        )}
        <DialogButton label={`Add ${noun}`}>{(close) => <Form device={device} onSaved={close} />}</DialogButton>
      </>
    ),
    rowActions: (name: string) => (
      <>
        <DialogButton label="Edit" title={`Edit ${name}`}>
          {(close) => <Form {...{ device, name }} onSaved={close} />}
        </DialogButton>
        <Button kind="danger" confirm={`Remove the ${noun} ${name}?`} onClick={() => patch({ [name]: null })}>
          Remove
        </Button>
      </>
    ),
  }
}

/** For admins: the topics behind a device's controls, readings and presence. */
export function Description({ device }: { device: Device }): VNode {
  const { controls = {}, readings = {}, availability = [], availabilityMode = 'all', unsupported = [] } = device
  const ofControls = buttonsFor(device, 'controls', 'control', ControlForm)
  const ofReadings = buttonsFor(device, 'readings', 'reading', ReadingForm)
  const addAvailability = (
    <DialogButton label="Add topic">{(close) => <AvailabilityForm device={device} onSaved={close} />}</DialogButton>
  )
  return (
    <>
      {unsupported.length > 0 && (
        <Card title="Not understood">
          <Table rows={unsupported} empty="" columns={{ Announced: ({ name }) => name, Why: ({ reason }) => reason }} />
        </Card>
      )}
      <Card title="Controls" actions={ofControls.actions}>
        <Table
          rows={Object.entries(controls)}
          keyOf={([name]) => name}
          empty="It has no controls."
          columns={{
            Name: ([name]) => <Name {...{ device, name }} section="controls" />,
            Type: ([, { type }]) => type,
            'Sent to': ([, { commandTopic }]) => <Source topic={commandTopic} />,
            'State from': ([, { stateTopic, field }]) =>
              stateTopic ? <Source topic={stateTopic} field={field} /> : 'none',
            '': ([name]) => ofControls.rowActions(name),
          }}
        />
      </Card>
      <Card title="Readings" actions={ofReadings.actions}>
        <Table
          rows={Object.entries(readings)}
          keyOf={([name]) => name}
          empty="No reading has a topic or a unit of its own."
          columns={{
            Name: ([name]) => <Name {...{ device, name }} section="readings" />,
            Unit: ([, { unit }]) => unit ?? '–',
            From: ([, reading]) => (reading.topic ? <Source {...reading} /> : 'its telemetry'),
            '': ([name]) => ofReadings.rowActions(name),
          }}
        />
      </Card>
      <Card title="Availability" actions={addAvailability}>
        {availability.length > 1 && <small>It is online {MODES[availabilityMode]}.</small>}
        <Table<Availability>
          rows={availability}
          empty="With no topic here, it counts as online from its first report."
          columns={{
            Topic: (entry) => <Source {...entry} />,
            Online: ({ online }) => String(online),
            Offline: ({ offline }) => String(offline),
            '': (entry) => (
              <>
                <DialogButton label="Edit" title={`Edit ${entry.topic}`}>
                  {(close) => <AvailabilityForm {...{ device, entry }} onSaved={close} />}
                </DialogButton>
                <Button
                  kind="danger"
                  confirm={`Stop going by ${entry.topic}?`}
                  onClick={() => replaceAvailability(device.id, entry)}
                >
                  Remove
                </Button>
              </>
            ),
          }}
        />
      </Card>
    </>
  )
}
