import type { VNode } from 'preact'
import { path } from '../../client/api'
import { useLoad } from '../../client/use-load'
import { Await, Badge, Card, Heading, Problem } from '../../ui/basics'
import { CommandTable, ENDED } from './command-list'

interface Batch {
  type: string
  createdBy: string
  total: number
  rejected: number
  counts: Record<string, number>
}

export function BatchPage({ id }: { id: string }): VNode {
  return (
    <Await loaded={useLoad<Batch>(path`/batches/${id}`, { commands: true })}>
      {({ type, createdBy, total, rejected, counts }) => {
        const ended = ENDED.reduce((sum, status) => sum + (counts[status] ?? 0), 0)
        return (
          <>
            <Heading title={`Batch of ${type}`} note={`from ${createdBy}`} isExpanded />
            {rejected > 0 && (
              <Problem>
                {rejected} of its devices got no command: unknown, outside the sender's role, or with a full queue.
              </Problem>
            )}
            <Card title={`${ended.toLocaleString()} of ${total.toLocaleString()} ended`}>
              <progress max={total} value={ended} aria-label="Commands that have ended" />
              <div class="actions">
                {Object.entries(counts).map(([status, count]) => (
                  <span key={status}>
                    {count.toLocaleString()} <Badge status={status} />
                  </span>
                ))}
              </div>
            </Card>
            <CommandTable query={{ batchId: id }} />
          </>
        )
      }}
    </Await>
  )
}
