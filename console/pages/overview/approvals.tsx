import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Command } from '../../client/records'
import { link } from '../../client/route'
import { Card } from '../../ui/basics'
import { Table } from '../../ui/list'
import { Decision } from '../commands/command-page'

const MOST_SHOWN = 5

/** While the pointer is on it, no row comes or goes, so that a click meets the command that it was aimed at. */
export function Approvals({ waiting, total }: { waiting: Command[]; total: number }): VNode | null {
  const [held, hold] = useState<Command[]>()
  const rows = held ?? waiting.slice(0, MOST_SHOWN)
  if (rows.length === 0) return null
  const isGone = ({ commandId }: Command): boolean =>
    waiting.length === total && !waiting.some((each) => each.commandId === commandId)
  const more = total - rows.filter((row) => !isGone(row)).length
  return (
    <div onPointerEnter={() => hold(rows)} onPointerLeave={() => hold(undefined)}>
      <Card
        title="Waiting for approval"
        actions={more > 0 && <a href={`${link('commands')}?status=awaiting_approval`}>{more.toLocaleString()} more</a>}
      >
        <Table
          rows={rows}
          empty="Nothing waits."
          keyOf={({ commandId }) => commandId}
          columns={{
            Command: ({ commandId, type }) => <a href={link('commands', commandId)}>{type}</a>,
            Device: ({ deviceId }) => deviceId,
            Payload: ({ payload }) => <code>{JSON.stringify(payload)}</code>,
            From: ({ createdBy }) => createdBy,
            '': (command) => (
              <div class="actions" inert={isGone(command)}>
                <Decision command={command} />
              </div>
            ),
          }}
        />
      </Card>
    </div>
  )
}
