import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import type { Device } from '../../client/records'
import { isAdmin } from '../../client/rights'
import { link, queryValue } from '../../client/route'
import { Badge, Card, Time } from '../../ui/basics'
import { Filter, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { DeviceAlertBadge, useOpenAlerts } from '../alerts/firing'
import { AddDevice } from './device-form'
import { ImportDevices } from './device-import'
import { FoundNotice } from './found'

export function DeviceLink({ device: { id, name } }: { device: Device }): VNode {
  return (
    <>
      <a href={link('devices', id)}>{name || id}</a> {name && name !== id && <span class="muted">{id}</span>}
    </>
  )
}

export function DeviceList(): VNode {
  const [search, online] = [queryValue('search'), queryValue('online')]
  const alerts = useOpenAlerts()
  return (
    <>
      <SharedHeading>
        {isAdmin() && <ImportDevices />}
        {isAdmin() && <AddDevice />}
      </SharedHeading>
      {isAdmin() && <FoundNotice />}
      <Card>
        <Row>
          <Filter name="search" label="Search" placeholder="Id, name or group" type="search" />
          <Filter
            name="online"
            label="Presence"
            choices={[
              ['', 'All'],
              ['true', 'Online'],
              ['false', 'Offline'],
            ]}
          />
        </Row>
        <List<Device>
          route={withQuery('/devices', { search, online })}
          watch={{ devices: true }}
          empty={search || online ? 'No device fits.' : 'No devices yet.'}
          columns={{
            Device: (device) => <DeviceLink device={device} />,
            Status: ({ id, online }) => (
              <>
                <Badge status={online ? 'online' : 'offline'} /> <DeviceAlertBadge {...{ alerts, id }} />
              </>
            ),
            Dialect: ({ dialect }) => dialect,
            Groups: ({ groups }) => groups.join(', ') || '–',
            'Last heard': ({ lastSeenAt }) => <Time at={lastSeenAt} otherwise="never" />,
          }}
        />
      </Card>
    </>
  )
}
