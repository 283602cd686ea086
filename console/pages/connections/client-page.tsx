import type { VNode } from 'preact'
import { call, path } from '../../client/api'
import { hasTopics, isAdmin } from '../../client/rights'
import { link, replace } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Await, Card, Facts, Heading, Problem } from '../../ui/basics'
import { Button, tell } from '../../ui/buttons'
import { Table } from '../../ui/list'
import { counted, legible } from '../../ui/words'
import { topicsLink } from '../topics/topics'
import { CLIENTS_EVERY_MS, type Client, Login, Presence } from './clients'

const VERSIONS: Record<number, string> = { 3: 'MQTT 3.1', 4: 'MQTT 3.1.1', 5: 'MQTT 5' }
export const TRANSPORTS: Record<string, string> = {
  mqtt: 'plain TCP',
  mqtts: 'TLS',
  ws: 'WebSocket',
  wss: 'WebSocket with TLS',
  bridge: "this server's own bridge",
}

function Controls({ clientId, connected, persistent, queued, principalKind }: Client): VNode | null {
  if (!isAdmin() || principalKind === 'bridge') return null
  const end = async (session: boolean): Promise<void> => {
    await call('DELETE', path`/clients/${clientId}?session=${String(session)}`)
    tell(session ? `The session of ${clientId} has ended` : `${clientId} was disconnected`)
    if (session || !persistent) replace(link('clients'))
  }
  const loss = `It loses its subscriptions and ${counted(queued, 'queued message')}.`
  return (
    <>
      {connected && (
        <Button confirm={`Disconnect ${clientId}? It may connect again.`} onClick={() => end(false)}>
          Disconnect
        </Button>
      )}
      {persistent && (
        <Button kind="danger" confirm={`End the session of ${clientId}? ${loss}`} onClick={() => end(true)}>
          End session
        </Button>
      )}
    </>
  )
}

function Connection({ client }: { client: Client }): VNode {
  const { address, protocolVersion, transport, keepalive, persistent, queued, inFlight, node } = client
  const way = [VERSIONS[protocolVersion ?? 0], TRANSPORTS[transport ?? '']].filter(Boolean).join(', over ')
  const rows: [string, VNode | string | null][] = [
    ['Login', <Login key="login" client={client} />],
    ['Address', address],
    ['Protocol', way],
    ['Keep-alive', keepalive === null ? null : keepalive > 0 ? `${keepalive} s` : 'off'],
    ['Session', persistent ? 'kept while it is away' : 'ends with the connection'],
    ['Queued', counted(queued, 'message')],
    ['In flight', counted(inFlight, 'message')],
    ['Node', node],
  ]
  return <Facts rows={rows.filter(([, value]) => value)} />
}

export function ClientPage({ id }: { id: string }): VNode {
  const loaded = useLoad<Client>(path`/clients/${id}`, { everyMs: CLIENTS_EVERY_MS })
  return (
    <>
      <Heading title={legible(id)} isExpanded note={loaded.body && <Presence client={loaded.body} />}>
        {loaded.body && <Controls {...loaded.body} />}
      </Heading>
      {loaded.body?.idConflict && <Problem>{legible(loaded.body.idConflict.message)}</Problem>}
      <Await loaded={loaded}>
        {(client) => (
          <div class="columns">
            <Card title="Connection">
              <Connection client={client} />
            </Card>
            <Card title="Subscriptions">
              <Table
                rows={client.subscriptions}
                empty="It has subscribed to nothing."
                columns={{
                  Filter: ({ filter }) => (
                    <a href={hasTopics('subscribe') ? topicsLink(filter.replace(/^\$share\/[^/]+\//, '')) : undefined}>
                      <code>{filter}</code>
                    </a>
                  ),
                  QoS: ({ qos }) => qos,
                }}
              />
            </Card>
          </div>
        )}
      </Await>
    </>
  )
}
