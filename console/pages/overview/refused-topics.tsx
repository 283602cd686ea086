import type { VNode } from 'preact'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { Table } from '../../ui/list'

interface Refusal {
  timestamp: string
  name: string
  isDevice: boolean
  message: string
}

/** A refused publish is acknowledged all the same, so its sender seldom notices. */
export function RefusedTopics({ hours }: { hours: string }): VNode | null {
  const refusals = useLoad<Refusal[]>(`/overview/refusals?hours=${hours}`, { everyMs: 5000 }).body ?? []
  if (refusals.length === 0) return null
  return (
    <Card title="Refused topics">
      <Table
        rows={refusals}
        empty="No topic was refused."
        columns={{
          Login: ({ name, isDevice }) => (isDevice ? <a href={link('devices', name)}>{name}</a> : name),
          Refusal: ({ message }) => message,
          Last: ({ timestamp }) => <Time at={timestamp} />,
        }}
      />
    </Card>
  )
}
