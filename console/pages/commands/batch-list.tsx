import type { VNode } from 'preact'
import type { Batch } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { link } from '../../client/route'
import { Badge, Card, Time } from '../../ui/basics'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { SendButton } from './command-form'

export function titleOf({ rollout, type }: Batch): string {
  return `${rollout ? 'Rollout' : 'Batch'} of ${type}`
}

function Outcome({ counts: { completed = 0, failed = 0, expired = 0 }, total, rejected }: Batch): VNode {
  const troubles = Object.entries({ failed, expired, 'left out': rejected }).filter(([, count]) => count > 0)
  return (
    <>
      {completed.toLocaleString()} of {total.toLocaleString()}
      <small class="below bad">{troubles.map(([what, count]) => `${count.toLocaleString()} ${what}`).join(', ')}</small>
    </>
  )
}

export function BatchList(): VNode {
  return (
    <>
      <SharedHeading>{mayCommand() && <SendButton />}</SharedHeading>
      <Card>
        <List<Batch>
          route="/batches"
          watch={{ commands: true }}
          keyOf={({ batchId }) => batchId}
          empty="No batches. A command to several devices, or to a group, makes one."
          columns={{
            Batch: (batch) => <a href={link('batches', batch.batchId)}>{titleOf(batch)}</a>,
            State: ({ state }) => <Badge status={state} />,
            Completed: (batch) => <Outcome {...batch} />,
            From: ({ createdBy }) => createdBy,
            When: ({ createdAt }) => <Time at={createdAt} />,
          }}
        />
      </Card>
    </>
  )
}
