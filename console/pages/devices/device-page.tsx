import type { VNode } from 'preact'
import { path } from '../../client/api'
import type { Command, Device } from '../../client/records'
import { hasTopics, isAdmin, mayCommand } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { panelTabs, usePanels } from '../../panels/panel-frame'
import { Await, Badge, Card, Empty, Facts, Heading, rowsOf, Time } from '../../ui/basics'
import { Table } from '../../ui/list'
import { Tabs } from '../../ui/tabs'
import { counted } from '../../ui/words'
import { AlertList } from '../alerts/alerts'
import { DeviceAlertBadge, FiringCard, useOpenAlerts } from '../alerts/firing'
import type { Alert } from '../alerts/records'
import { AddRule } from '../alerts/rules'
import { SendButton } from '../commands/command-form'
import { CommandTable } from '../commands/command-list'
import { RunningCard, useRunning } from '../commands/running'
import { ClientTable } from '../connections/clients'
import { LastRefusal } from '../connections/refused-logins'
import { Controls, useSetCommands } from '../controls/controls'
import { ScheduleTable } from '../schedules/schedule-list'
import { LatestMeasurements } from '../sessions/measurements'
import { SessionTable, StartSession } from '../sessions/session-list'
import { AgentControls } from './agent-controls'
import { Credentials } from './credentials'
import { DeleteDevice } from './delete-device'
import { Description } from './description'
import { EditDevice } from './device-form'
import { Operations } from './operations'
import { infoOf, withUnit } from './readings'
import { Shadows } from './shadows'
import { Telemetry } from './telemetry'

function ControlsCard({ device, running }: { device: Device; running: Command[] }): VNode {
  return (
    <Card title="Controls">
      <Controls device={device} running={running} commands={useSetCommands(device.id)} hasSettings />
    </Card>
  )
}

function Summary({ device, alerts }: { device: Device; alerts: Alert[] }): VNode {
  const { controls, unsupported = [] } = device
  const running = useRunning(device.id)
  const state = rowsOf(device.state).map(([name, text]): [string, string] => [
    name,
    withUnit(text, infoOf(device, name).unit),
  ])
  return (
    <>
      <FiringCard alerts={alerts} />
      {isAdmin() && !device.online && <LastRefusal id={device.id} since={device.lastSeenAt} />}
      {isAdmin() && unsupported.length > 0 && (
        <p class="notice">
          It announces {counted(unsupported.length, 'part')} that Signalbox does not understand.{' '}
          <a href={link('devices', device.id, 'description')}>See which</a>
        </p>
      )}
      <RunningCard followUps={running.filter(({ type }) => !controls || type !== 'set')} />
      {Object.keys(controls ?? {}).length > 0 && <ControlsCard {...{ device, running }} />}
      <AgentControls device={device} />
      <Operations device={device} />
      <Telemetry device={device} />
      <div class="columns">
        <Card title="State">
          {state.length > 0 ? <Facts rows={state} /> : <Empty>It has reported nothing yet.</Empty>}
        </Card>
        <Card title="Problems">
          <Table
            rows={device.problems}
            empty="No refused topics or unreadable messages."
            columns={{
              Problem: ({ message, count }) => (count > 1 ? `${message} (${count} times)` : message),
              Last: ({ timestamp }) => <Time at={timestamp} />,
            }}
          />
        </Card>
      </div>
      {!controls && (
        <Card title="Connections">
          <ClientTable query={{ principal: device.id }} empty="It is not connected, and has no stored session." />
        </Card>
      )}
    </>
  )
}

export function DevicePage({ id }: { id: string }): VNode {
  const loaded = useLoad<Device>(path`/devices/${id}`, { devices: id })
  const alerts = useOpenAlerts(id)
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
                <Badge status={device.online ? 'online' : 'offline'} /> <DeviceAlertBadge {...{ alerts, id }} />{' '}
                {[device.name && device.name !== id && id, device.dialect, device.model, ...device.groups]
                  .filter(Boolean)
                  .join(' · ')}{' '}
                · last heard <Time at={device.lastSeenAt} otherwise="never" />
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
              { key: 'overview', title: 'Overview', render: () => <Summary {...{ device, alerts }} /> },
              isAdmin() &&
                device.controls !== undefined && {
                  key: 'description',
                  title: 'Description',
                  render: () => <Description device={device} />,
                },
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
              {
                key: 'alerts',
                title: 'Alerts',
                render: () => <AlertList deviceId={id} actions={<AddRule deviceId={id} />} />,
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
