import type { VNode } from 'preact'
import { path } from '../../client/api'
import type { UsageSession } from '../../client/records'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { panelTabs, usePanels } from '../../panels/panel-frame'
import { Await, Badge, Card, Facts, fullTime, Heading, Problem } from '../../ui/basics'
import { Tabs } from '../../ui/tabs'
import { Measurements } from './measurements'
import { StopSession } from './session-list'

function Summary({ session }: { session: UsageSession }): VNode {
  const { startedAt, stoppedAt, createdBy, measurementIntervalMs, data } = session
  return (
    <Card>
      <Facts
        rows={[
          ['Started', `${fullTime(startedAt)} by ${createdBy}`],
          ['Stopped', stoppedAt ? fullTime(stoppedAt) : '–'],
          ['Measures every', `${measurementIntervalMs} ms`],
          ['Data', JSON.stringify(data)],
        ]}
      />
    </Card>
  )
}

export function SessionPage({ id }: { id: string }): VNode {
  const panels = usePanels('usage-session')
  return (
    <Await loaded={useLoad<UsageSession>(path`/sessions/${id}`, { sessions: id })}>
      {(session) => (
        <>
          <Heading
            title={session.usageName}
            isExpanded
            note={
              <>
                <Badge status={session.status} /> on <a href={link('devices', session.deviceId)}>{session.deviceId}</a>
              </>
            }
          >
            <StopSession session={session} />
          </Heading>
          {session.status === 'interrupted' && <Problem>The device says: {session.stopReason}</Problem>}
          <Tabs
            base={['sessions', id]}
            tabs={[
              { key: 'overview', title: 'Overview', render: () => <Summary session={session} /> },
              { key: 'measurements', title: 'Measurements', render: () => <Measurements session={session} /> },
              ...panelTabs(panels, session),
            ]}
          />
        </>
      )}
    </Await>
  )
}
