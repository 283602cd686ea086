import type { VNode } from 'preact'
import { Badge, Card, Time } from '../../ui/basics'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'

interface Node {
  id: string
  address: string | null
  version: string | null
  startedAt: string | null
  connections: number | null
  isLeader: boolean
}

export function Nodes(): VNode {
  return (
    <>
      <SharedHeading />
      <Card>
        <List<Node>
          route="/nodes"
          watch={{ everyMs: 3000 }}
          empty="No node has answered."
          columns={{
            Node: ({ id, isLeader }) => (
              <>
                <code>{id}</code> {isLeader && <Badge status="leader" />}
              </>
            ),
            Address: ({ address }) => address ?? '–',
            Version: ({ version }) => version ?? '–',
            Connections: ({ connections }) => connections?.toLocaleString() ?? '–',
            Started: ({ startedAt }) => <Time at={startedAt} />,
          }}
        />
        <p class="muted">Servers that share one Redis are the nodes of one broker. The leader runs the schedules.</p>
      </Card>
    </>
  )
}
