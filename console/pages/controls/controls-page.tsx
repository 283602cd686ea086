import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import type { Device } from '../../client/records'
import { isAdmin } from '../../client/rights'
import { link, queryValue } from '../../client/route'
import { Badge, Empty, Heading } from '../../ui/basics'
import { Filter } from '../../ui/form'
import { Paged } from '../../ui/list'
import { useRunning } from '../commands/running'
import { infoOf, numbersOf, wordFor } from '../devices/readings'
import { Controls, useSetCommands } from './controls'

const DEVICES_A_PAGE = 24
const MOST_READINGS = 4

/** The readings that a glance can take in: those with a unit, and none that is only about the device itself. */
function Readings({ device }: { device: Device }): VNode | null {
  const shown = numbersOf(device.state)
    .map(([name, value]) => ({ name, value, ...infoOf(device, name) }))
    .filter(({ name, unit, category }) => unit && !category && !Object.hasOwn(device.controls ?? {}, name))
    .slice(0, MOST_READINGS)
  if (shown.length === 0) return null
  return (
    <p class="glance">
      {shown.map(({ name, label = name, value, unit }) => (
        <span key={name}>
          <small>{label}</small> {wordFor(value, unit)}
        </span>
      ))}
    </p>
  )
}

/** Every device's switches on one page, which is all that some roles are for. */
export function ControlsPage(): VNode {
  const search = queryValue('search')
  const commands = useSetCommands()
  const running = useRunning()
  const none = isAdmin() ? (
    <>
      No device has controls yet. <a href={link('found')}>See what was found on your network</a>.
    </>
  ) : (
    'None of the devices that you may see has controls.'
  )
  return (
    <>
      <Heading title="Controls">
        <Filter name="search" label="Search" placeholder="Id, name or group" type="search" />
      </Heading>
      <Paged<Device>
        route={withQuery('/devices', { controls: 'true', search })}
        watch={{ devices: true }}
        limit={DEVICES_A_PAGE}
      >
        {(devices) =>
          devices.length === 0 ? (
            <Empty>{search ? 'No device fits.' : none}</Empty>
          ) : (
            <div class="board">
              {devices.map((device) => (
                <section class="card" key={device.id}>
                  <header>
                    <h2>
                      <a href={link('devices', device.id)}>{device.name || device.id}</a>
                    </h2>
                    <Badge status={device.online ? 'online' : 'offline'} />
                  </header>
                  <Controls {...{ device, commands, running }} />
                  <Readings device={device} />
                </section>
              ))}
            </div>
          )
        }
      </Paged>
    </>
  )
}
