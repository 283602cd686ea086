import type { VNode } from 'preact'
import { withQuery } from '../../client/api'
import { link, queryValue } from '../../client/route'
import { Badge, Card, Time } from '../../ui/basics'
import { Filter, Row } from '../../ui/form'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { legible } from '../../ui/words'

export const CLIENTS_EVERY_MS = 3000

export interface Client {
  clientId: string
  principal: string
  principalKind: string
  connected: boolean
  persistent: boolean
  address: string | null
  protocolVersion: number | null
  transport: string | null
  connectedAt: string | null
  disconnectedAt: string | null
  keepalive: number | null
  subscriptions: { filter: string; qos: number }[]
  queued: number
  inFlight: number
  idConflict: { addresses: string[]; takeovers: number; message: string } | null
  node: string | null
}

export function Login({ client: { principal, principalKind } }: { client: Client }): VNode {
  return principalKind === 'device' ? <a href={link('devices', principal)}>{principal}</a> : <span>{principal}</span>
}

export function Presence({ client: { connected, connectedAt, disconnectedAt } }: { client: Client }): VNode {
  return (
    <>
      <Badge status={connected ? 'connected' : 'away'} />{' '}
      <small>
        <Time at={connected ? connectedAt : disconnectedAt} otherwise="" />
      </small>
    </>
  )
}

function Subscriptions({ subscriptions: [first, ...others] }: Client): VNode {
  if (!first) return <span class="muted">none</span>
  return (
    <>
      <code class="clamped">{first.filter}</code>{' '}
      {others.length > 0 && <small class="below">and {others.length} more</small>}
    </>
  )
}

export function ClientTable({ query, empty }: { query: Record<string, string>; empty: string }): VNode {
  return (
    <List<Client>
      route={withQuery('/clients', query)}
      watch={{ everyMs: CLIENTS_EVERY_MS }}
      keyOf={({ clientId }) => clientId}
      empty={empty}
      columns={{
        Client: ({ clientId, address }) => (
          <>
            {/* No URL can have . or .. as a step. */}
            <a class="clamped" href={/^\.\.?$/.test(clientId) ? undefined : link('clients', clientId)}>
              {legible(clientId)}
            </a>{' '}
            <small class="below">{address}</small>
          </>
        ),
        ...(!query.principal && { Login: (client: Client) => <Login client={client} /> }),
        Status: (client) => (
          <>
            <Presence client={client} />
            {client.idConflict && <small class="below warn">Id conflict with {client.idConflict.addresses[1]}</small>}
          </>
        ),
        'Listens to': (client) => <Subscriptions {...client} />,
        Queued: ({ queued }) => <span class={queued > 0 ? 'warn' : 'muted'}>{queued.toLocaleString()}</span>,
      }}
    />
  )
}

export function Clients(): VNode {
  const [search, connected] = [queryValue('search'), queryValue('connected')]
  return (
    <>
      <SharedHeading />
      <Card>
        <Row>
          <Filter name="search" label="Search" placeholder="Id, login or address" type="search" />
          <Filter
            name="connected"
            label="Status"
            choices={[
              ['', 'All'],
              ['true', 'Connected'],
              ['false', 'Away, with a stored session'],
            ]}
          />
        </Row>
        <ClientTable
          query={{ search, connected }}
          empty={search || connected ? 'No client fits.' : 'No client is connected, and none has a stored session.'}
        />
      </Card>
    </>
  )
}
