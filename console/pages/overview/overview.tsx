import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Command, Device, Schedule } from '../../client/records'
import { isAdmin, seesEveryDevice } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Card, Empty, Heading, Time } from '../../ui/basics'
import { Chart } from '../../ui/chart'
import { type Choice, Field } from '../../ui/form'
import { List } from '../../ui/list'
import { counted } from '../../ui/words'
import { FiringCard, useOpenAlerts } from '../alerts/firing'
import { RunningCard, useRunning } from '../commands/running'
import { RecentRefusals } from '../connections/refused-logins'
import { AddDevice } from '../devices/device-form'
import { DeviceLink } from '../devices/device-list'
import { FoundCard, FoundNotice } from '../devices/found'
import { HEALTH_EVERY_MS, TroubleNote } from '../schedules/health'
import { ScheduleLink } from '../schedules/schedule-list'
import { Approvals } from './approvals'
import { Backups } from './backups'
import { RefusedTopics } from './refused-topics'
import { Traffic } from './traffic'

const PERIODS: Choice[] = [
  ['2', '2 hours'],
  ['24', '24 hours'],
  ['168', '7 days'],
]
const TONES = { completed: 'good', failed: 'bad', expired: 'warn', cancelled: 'muted' } as const
type Ending = keyof typeof TONES

interface Summary {
  devices: { total: number; online: number }
  outcomes: ({ time: string } & Record<Ending, number>)[]
}

function Figure({
  href,
  value,
  label,
  tone,
}: {
  href: string
  value: number
  label: string
  tone?: string | false
}): VNode {
  return (
    <a class="card figure" href={href}>
      <strong class={tone || undefined}>{value.toLocaleString()}</strong>
      {label}
    </a>
  )
}

function Outcomes({ outcomes }: Summary): VNode {
  const series = Object.entries(TONES).map(([label, tone]) => ({
    label,
    tone,
    values: outcomes.map((step) => step[label as Ending]),
  }))
  return (
    <Chart
      description="How commands ended over time"
      isStacked
      height={140}
      times={outcomes.map(({ time }) => Date.parse(time) / 1000)}
      series={series}
    />
  )
}

export function Overview(): VNode {
  const [hours, setHours] = useState('24')
  const loaded = useLoad<Summary>(`/overview?hours=${hours}`, { devices: true, commands: true })
  const approvals = useLoad<Command[]>('/commands?status=awaiting_approval', { commands: true })
  const { total: waiting = 0 } = approvals
  const sum = (ending: Ending): number => loaded.body?.outcomes.reduce((total, step) => total + step[ending], 0) ?? 0
  const isEmpty = loaded.body?.devices.total === 0
  return (
    <>
      <Heading title="Overview">
        {loaded.body && !isEmpty && <Field label="Last" value={hours} choices={PERIODS} onChange={setHours} />}
        {isAdmin() && <AddDevice />}
      </Heading>
      <FiringCard alerts={useOpenAlerts()} />
      <RunningCard followUps={useRunning()} hasDevices />
      {isAdmin() && <RecentRefusals />}
      {isAdmin() && loaded.body && !isEmpty && <FoundNotice />}
      <Await loaded={loaded}>
        {(summary) =>
          isEmpty ? (
            <>
              <Card title="No devices yet">
                <Empty>
                  {isAdmin()
                    ? 'Adopt what is found below, or begin with “Add device”. You then get its token, and the lines that connect it.'
                    : 'An admin can add devices, or give your role some.'}
                </Empty>
              </Card>
              {isAdmin() && <FoundCard />}
              {seesEveryDevice() && <Traffic hours={hours} />}
              <RefusedTopics hours={hours} />
            </>
          ) : (
            <>
              <div class="figures">
                <Figure
                  href={link('devices')}
                  value={summary.devices.online}
                  label={`of ${counted(summary.devices.total, 'device')} online`}
                />
                <Figure
                  href={`${link('commands')}?status=completed`}
                  value={sum('completed')}
                  label="commands completed"
                />
                <Figure
                  href={`${link('commands')}?status=failed`}
                  value={sum('failed')}
                  label="failed"
                  tone={sum('failed') > 0 && 'bad'}
                />
                <Figure
                  href={`${link('commands')}?status=awaiting_approval`}
                  value={waiting}
                  label="awaiting approval"
                  tone={waiting > 0 && 'warn'}
                />
              </div>
              {seesEveryDevice() && <Traffic hours={hours} />}
              <Approvals waiting={approvals.body ?? []} total={waiting} />
              <RefusedTopics hours={hours} />
              <Card title="Command outcomes">
                <Outcomes {...summary} />
              </Card>
              <div class="columns">
                <Card title="Online">
                  <List<Device>
                    route="/devices?online=true"
                    watch={{ devices: true }}
                    limit={6}
                    empty="No device is connected."
                    columns={{
                      Device: (device) => <DeviceLink device={device} />,
                      'Last heard': ({ lastSeenAt }) => <Time at={lastSeenAt} />,
                    }}
                  />
                </Card>
                <Card title="Runs next">
                  <List<Schedule>
                    route="/schedules?sort=next"
                    watch={{ schedules: true, everyMs: HEALTH_EVERY_MS }}
                    limit={6}
                    empty="Nothing is scheduled."
                    columns={{
                      Schedule: (schedule) => (
                        <>
                          <ScheduleLink schedule={schedule} />
                          <TroubleNote {...schedule} />
                        </>
                      ),
                      When: ({ nextRunAt }) => <Time at={nextRunAt} />,
                    }}
                  />
                </Card>
              </div>
            </>
          )
        }
      </Await>
      {isAdmin() && loaded.body && <Backups />}
    </>
  )
}
