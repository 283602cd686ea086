import type { VNode } from 'preact'
import { path } from '../../client/api'
import type { Device } from '../../client/records'
import { hasTopics, isAdmin, mayCommand } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { panelTabs, usePanels } from '../../panels/panel-frame'
import { Await, Badge, Card, Empty, Fields, Heading, Time } from '../../ui/basics'
import { Table } from '../../ui/list'
import { Tabs } from '../../ui/tabs'
import { SendButton } from '../commands/command-form'
import { CommandTable } from '../commands/command-list'
import { ClientTable } from '../connections/clients'
import { LastRefusal } from '../connections/refused-logins'
import { ScheduleTable } from '../schedules/schedule-list'
import { LatestMeasurements } from '../sessions/measurements'
import { SessionTable, StartSession } from '../sessions/session-list'
import { AgentControls } from './agent-controls'
import { Credentials } from './credentials'
import { DeleteDevice } from './delete-device'
import { EditDevice } from './device-form'
import { Operations } from './operations'
import { Shadows } from './shadows'
import { Telemetry } from './telemetry'

function Summary({ device }: { device: Device }): VNode {
  return (
    <>
      {isAdmin() && !device.online && <LastRefusal id={device.id} since={device.lastSeenAt} />}
      <AgentControls device={device} />
      <Operations device={device} />
      <Telemetry device={device} />
      <div class="columns">
        <Card title="State">
          {Object.keys(device.state).length > 0 ? (
            <Fields of={device.state} />
          ) : (
            <Empty>It has reported nothing yet.</Empty>
          )}
        </Card>
        <Card title="Problems">
          <Table
            rows={device.problems}
            empty="No refused topics or unreadable replies."
            columns={{
              Problem: ({ message, count }) => (count > 1 ? `${message} (${count} times)` : message),
              Last: ({ timestamp }) => <Time at={timestamp} />,
            }}
          />
        </Card>
      </div>
      <Card title="Connections">
        <ClientTable query={{ principal: device.id }} empty="It is not connected, and has no stored session." />
      </Card>
    </>
  )
}

export function DevicePage({ id }: { id: string }): VNode {
  const loaded = useLoad<Device>(path`/devices/${id}`, { devices: id })
  const panels = usePanels('device')
  return (
    <Await loaded={loaded}>
      {(device) => (
        <>
          <Heading
            title={device.name || id}
            isExpanded
            note={
              <>
                <Badge status={device.online ? 'online' : 'offline'} />{' '}
                {[device.name && id, device.dialect, ...device.groups].filter(Boolean).join(' · ')} · last heard{' '}
                <Time at={device.lastSeenAt} otherwise="never" />
              </>
            }
          >
            {mayCommand(device) && <SendButton device={device} />}
            {isAdmin() && <EditDevice device={device} />}
            {isAdmin() && <DeleteDevice id={id} />}
          </Heading>
          <Tabs
            base={['devices', id]}
            tabs={[
              { key: 'overview', title: 'Overview', render: () => <Summary device={device} /> },
              hasTopics('subscribe', '$aws') && {
                key: 'shadows',
                title: 'Shadows',
                render: () => <Shadows thing={id} />,
              },
              { key: 'commands', title: 'Commands', render: () => <CommandTable query={{ deviceId: id }} /> },
              {
                key: 'schedules',
                title: 'Schedules',
                render: () => (
                  <Card>
                    <ScheduleTable route={path`/devices/${id}/commands/schedule`} />
                  </Card>
                ),
              },
              device.dialect === 'biot' && {
                key: 'sessions',
                title: 'Sessions',
                render: () => (
                  <Card actions={<StartSession deviceId={id} />}>
                    <SessionTable deviceId={id} />
                  </Card>
                ),
              },
              device.dialect === 'biot' && {
                key: 'measurements',
                title: 'Measurements',
                render: () => <LatestMeasurements deviceId={id} />,
              },
              isAdmin() && { key: 'credentials', title: 'Credentials', render: () => <Credentials device={device} /> },
              ...panelTabs(panels, device),
            ]}
          />
        </>
      )}
    </Await>
  )
}
