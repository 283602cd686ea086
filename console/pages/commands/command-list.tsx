import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import type { Command } from '../../client/records'
import { mayCommand } from '../../client/rights'
import { link, queryValue } from '../../client/route'
import { Badge, Card, Time } from '../../ui/basics'
import { type Choice, Filter, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { SendButton } from './command-form'

export const ENDED = ['completed', 'failed', 'expired', 'cancelled']
const STATUSES = ['awaiting_approval', 'queued', 'sent', 'delivered', 'acknowledged', 'executing', ...ENDED]
const STATUS_CHOICES: Choice[] = [
  ['', 'All'],
  ...STATUSES.map((status): Choice => [status, status.replaceAll('_', ' ')]),
]

export function CommandTable({ query = {} }: { query?: { deviceId?: string; batchId?: string } }): VNode {
  const [status, type] = [queryValue('status'), queryValue('type')]
  return (
    <Card>
      <Row>
        <Filter label="Type" name="type" type="search" />
        <Filter label="Status" name="status" choices={STATUS_CHOICES} />
      </Row>
      <List<Command>
        route={withQuery('/commands', { ...query, status, type: type.trim() })}
        watch={{ commands: true }}
        empty={status || type ? 'No command fits.' : 'No commands yet.'}
        columns={{
          Command: (command) => <a href={link('commands', command.commandId)}>{command.type}</a>,
          ...(!query.deviceId && {
            Device: ({ deviceId }: Command) => <a href={link('devices', deviceId)}>{deviceId}</a>,
          }),
          Status: (command) => (
            <Badge status={command.overdue && !ENDED.includes(command.status) ? 'overdue' : command.status} />
          ),
          From: ({ createdBy, scheduleId, reactionId, follows }) =>
            follows ? 'a timed command' : scheduleId ? 'a schedule' : reactionId ? 'a reaction' : createdBy,
          When: ({ timestamp }) => <Time at={timestamp} />,
        }}
      />
    </Card>
  )
}

export function CommandList(): VNode {
  return (
    <>
      <SharedHeading>{mayCommand() && <SendButton />}</SharedHeading>
      <CommandTable />
    </>
  )
}
