import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import { link, queryValue } from '../../client/route'
import { Badge, Card, fullTime } from '../../ui/basics'
import { Filter, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { capitalised, legible } from '../../ui/words'

/** By how an id starts: what it is the id of, and that thing's page. */
const KINDS: Record<string, [noun: string, section: string]> = {
  sch_: ['schedule', 'schedules'],
  rea_: ['reaction', 'reactions'],
  bat_: ['batch', 'batches'],
  cmd_: ['command', 'commands'],
}
const TEXT_FILTERS = ['actor', 'action', 'target', 'outcome']

interface Entry {
  timestamp: string
  actor: string
  action: string
  target: string
  outcome: string
  details?: Partial<Record<'message' | 'type' | 'topic' | 'name' | 'role' | 'status' | 'id' | 'commandId', string>> & {
    fields?: string[]
  }
}

function What({ action, details: { role, status, fields = [] } = {} }: Entry): VNode {
  const others = fields.filter((field) => field !== 'role' && field !== 'status')
  const words = [
    role && (role === 'admin' ? 'made an admin' : `given the role ${role}`),
    status && (status === 'paused' ? 'paused' : 'resumed'),
    others.length > 0 && `changed: ${others.join(', ')}`,
  ].filter(Boolean)
  if (words.length === 0) return <span>{action}</span>
  return (
    <>
      <span class={role === 'admin' ? 'warn' : undefined}>{capitalised(words.join('; '))}</span>
      <small class="below">{action}</small>
    </>
  )
}

function Target({ target, details = {} }: Entry): VNode {
  const { name, type, message, topic, commandId, id: made } = details
  const id = [made, target].find((each) => each && /^[a-z]{3}_[0-9a-z]{16,}$/.test(each))
  const [noun, section] = KINDS[id?.slice(0, 4) ?? ''] ?? []
  if (id && section) {
    return (
      <>
        <a href={link(section, id)}>{name ?? `A ${noun}${type ? ` of ${type}` : ''}`}</a>{' '}
        <span class="muted">{message}</span>
        <small class="below">{target}</small>
      </>
    )
  }
  const note = type ?? topic
  return (
    <>
      {legible(name ?? target)}{' '}
      {commandId ? <a href={link('commands', commandId)}>{note}</a> : <span class="muted">{note}</span>}
      <small class="below">{message ?? (name && target)}</small>
    </>
  )
}

/** A field's time, which is in this browser's zone. */
function instant(name: string, laterMs = 0): string | undefined {
  const time = Date.parse(queryValue(name))
  return time >= 0 ? new Date(time + laterMs).toISOString() : undefined
}

export function Audit(): VNode {
  const filter = Object.fromEntries(TEXT_FILTERS.map((name) => [name, queryValue(name).trim()]))
  return (
    <Card title="Audit log">
      <Row>
        <Filter label="Actor" name="actor" type="search" />
        <Filter
          label="Action"
          name="action"
          type="search"
          suggestions={['command', 'device', 'user', 'role', 'schedule', 'reaction', 'mqtt']}
        />
        <Filter label="Target" name="target" type="search" placeholder="A whole name or id" />
        <Filter label="Outcome" name="outcome" choices={[['', 'All'], 'ok', 'refused']} />
      </Row>
      <Row>
        <Filter label="From" name="from" type="datetime-local" />
        <Filter label="Until" name="until" type="datetime-local" />
      </Row>
      <List<Entry>
        route={withQuery('/audit', { ...filter, startTime: instant('from'), endTime: instant('until', 59_999) })}
        watch={{ commands: true }}
        empty="No entry fits."
        columns={{
          Time: ({ timestamp }) => <time>{fullTime(timestamp)}</time>,
          Actor: ({ actor }) => actor,
          Action: (entry) => <What {...entry} />,
          Target: (entry) => <Target {...entry} />,
          Outcome: ({ outcome }) => <Badge status={outcome} />,
        }}
      />
    </Card>
  )
}
