import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import type { Batch, Failure } from '../../client/records'
import { mayControl } from '../../client/rights'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Badge, Card, Heading, Problem, Time } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { List } from '../../ui/list'
import { counted, legible } from '../../ui/words'
import { titleOf } from './batch-list'
import { CommandTable, ENDED } from './command-list'
import { describeRollout } from './rollout-fields'

function HoldUp({ message, commands }: NonNullable<Batch['holdUp']>): VNode {
  return (
    <div class="notice">
      {message}.
      <ul>
        {commands.map(({ commandId, deviceId, cause, until }) => (
          <li key={commandId}>
            <a href={link('commands', commandId)}>{deviceId}</a> {cause}. That wait ends <Time at={until} />.
          </li>
        ))}
      </ul>
    </div>
  )
}

function LeftOut({ batchId, rejected }: Batch): VNode {
  return (
    <Card title={`${counted(rejected, 'device')} got no command`}>
      <List<{ deviceId: string; error: Failure }>
        route={path`/batches/${batchId}/rejections`}
        limit={10}
        empty="No device was left out."
        columns={{
          Device: ({ deviceId }) => legible(deviceId),
          Cause: ({ error }) => <span class="bad">{error.message}</span>,
        }}
      />
    </Card>
  )
}

export function BatchPage({ id }: { id: string }): VNode {
  return (
    <Await loaded={useLoad<Batch>(path`/batches/${id}`, { commands: true, devices: true })}>
      {(batch) => {
        const { createdBy, total, rejected, counts, state, note, rollout, awaitingTurn = 0, holdUp } = batch
        const ended = ENDED.reduce((sum, status) => sum + (counts[status] ?? 0), 0)
        return (
          <>
            <Heading
              title={titleOf(batch)}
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
              {holdUp && <HoldUp {...holdUp} />}
            </Card>
            {rejected > 0 && <LeftOut {...batch} />}
            <CommandTable query={{ batchId: id }} />
          </>
        )
      }}
    </Await>
  )
}
