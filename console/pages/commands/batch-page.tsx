import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Rollout } from '../../client/records'
import { mayControl } from '../../client/rights'
import { useLoad } from '../../client/use-load'
import { Await, Badge, Card, Heading, Problem } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { CommandTable, ENDED } from './command-list'
import { describeRollout } from './rollout-fields'

interface Batch {
  type: string
  createdBy: string
  total: number
  rejected: number
  counts: Record<string, number>
  state: string
  note?: string
  rollout?: Rollout
  awaitingTurn?: number
}

export function BatchPage({ id }: { id: string }): VNode {
  return (
    <Await loaded={useLoad<Batch>(path`/batches/${id}`, { commands: true })}>
      {({ type, createdBy, total, rejected, counts, state, note, rollout, awaitingTurn = 0 }) => {
        const ended = ENDED.reduce((sum, status) => sum + (counts[status] ?? 0), 0)
        return (
          <>
            <Heading
              title={`${rollout ? 'Rollout' : 'Batch'} of ${type}`}
              note={
                <>
                  <Badge status={state} /> from {createdBy}
                </>
              }
              isExpanded
            >
              {state === 'running' && mayControl({ createdBy }) && (
                <Button
                  kind="danger"
                  confirm="Cancel all commands that have not been sent?"
                  onClick={() => call('DELETE', path`/batches/${id}`)}
                >
                  Cancel the rest
                </Button>
              )}
            </Heading>
            {note && <Problem>{note}</Problem>}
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
              {rollout && (
                <p class="muted">
                  {[describeRollout(rollout), awaitingTurn > 0 && `${awaitingTurn.toLocaleString()} yet to get a turn`]
                    .filter(Boolean)
                    .join(' · ')}
                </p>
              )}
            </Card>
            <CommandTable query={{ batchId: id }} />
          </>
        )
      }}
    </Await>
  )
}
