import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { withQuery } from '../../client/api'
import { Badge, Card, fullTime } from '../../ui/basics'
import { Field, Row } from '../../ui/form'
import { List } from '../../ui/list'

interface Entry {
  timestamp: string
  actor: string
  action: string
  target: string
  outcome: string
  details?: { message?: string; type?: string; topic?: string }
}

export function Audit(): VNode {
  const [filter, setFilter] = useState<Record<string, string>>({})
  const narrow = (field: string) => (value: string) => setFilter((old) => ({ ...old, [field]: value.trim() }))
  return (
    <Card title="Audit log">
      <Row>
        <Field label="Actor" type="search" onChange={narrow('actor')} />
        <Field
          label="Action"
          type="search"
          suggestions={['command', 'device', 'user', 'role', 'schedule', 'reaction', 'mqtt']}
          onChange={narrow('action')}
        />
        <Field label="Outcome" choices={[['', 'All'], 'ok', 'refused']} onChange={narrow('outcome')} />
      </Row>
      <List<Entry>
        route={withQuery('/audit', filter)}
        watch={{ commands: true }}
        empty="No entry fits."
        columns={{
          Time: ({ timestamp }) => <time>{fullTime(timestamp)}</time>,
          Actor: ({ actor }) => actor,
          Action: ({ action }) => action,
          Target: ({ target, details }) => (
            <>
              {target} <span class="muted">{details?.message ?? details?.type ?? details?.topic}</span>
            </>
          ),
          Outcome: ({ outcome }) => <Badge status={outcome} />,
        }}
      />
    </Card>
  )
}
