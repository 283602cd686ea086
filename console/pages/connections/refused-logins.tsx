import type { VNode } from 'preact'
import { link } from '../../client/route'
import { useLoad } from '../../client/use-load'
import { Card, Time } from '../../ui/basics'
import { List } from '../../ui/list'
import { SharedHeading } from '../../ui/tabs'
import { legible } from '../../ui/words'
import { TRANSPORTS } from './client-page'
import { CLIENTS_EVERY_MS } from './clients'

const RECENT_MS = 60 * 60_000

interface RefusedLogin {
  time: string
  clientId: string | null
  username: string | null
  address: string
  transport: string
  cause: string
  fix: string
  count: number
}

const nameOf = ({ username, clientId, address }: RefusedLogin): string => legible(username ?? clientId ?? address)

function useRefusals(): RefusedLogin[] {
  return useLoad<RefusedLogin[]>('/refused-logins?limit=200', { everyMs: 2 * CLIENTS_EVERY_MS }).body ?? []
}

/** For the overview. */
export function RecentRefusals(): VNode | null {
  const recent = useRefusals().filter(({ time }) => Date.now() - Date.parse(time) < RECENT_MS)
  const [first, ...others] = new Set(recent.map(nameOf))
  if (first === undefined) return null
  return (
    <p class="notice">
      In the last hour, <strong>{first}</strong> {others.length > 0 && `and ${others.length} more `}could not log in.{' '}
      <a href={link('refused')}>See why</a>
    </p>
  )
}

/** For a device that is offline: its last try, if it has not been heard since. */
export function LastRefusal({ id, since }: { id: string; since: string | null }): VNode | null {
  const isOwn = ({ username, clientId }: RefusedLogin): boolean => [id, `d:${id}`].includes(username ?? clientId ?? '')
  const last = useRefusals().find((each) => isOwn(each) && each.time >= (since ?? ''))
  if (!last) return null
  return (
    <p class="notice">
      <strong>
        Its login from {last.address} was refused <Time at={last.time} />.
      </strong>{' '}
      {last.cause.replace(/\.?$/, '.')} {last.fix.replace(/\.?$/, '.')}
    </p>
  )
}

export function RefusedLogins(): VNode {
  return (
    <>
      <SharedHeading />
      <Card>
        <List<RefusedLogin>
          route="/refused-logins"
          watch={{ everyMs: CLIENTS_EVERY_MS }}
          empty="No login has been refused since the server started. If a device cannot connect and is not listed here, it does not reach the server: check its address, its port and any firewall."
          columns={{
            Who: (refusal) => (
              <>
                {nameOf(refusal)}
                {refusal.clientId && legible(refusal.clientId) !== nameOf(refusal) && (
                  <small class="below">client id {legible(refusal.clientId)}</small>
                )}
                <small class="below">
                  {refusal.address}, over {TRANSPORTS[refusal.transport] ?? refusal.transport}
                </small>
              </>
            ),
            Cause: ({ cause }) => <span class="bad">{cause}</span>,
            Fix: ({ fix }) => fix,
            Last: ({ time, count }) => (
              <>
                <Time at={time} /> {count > 1 && <small class="below">{count.toLocaleString()} times</small>}
              </>
            ),
          }}
        />
      </Card>
    </>
  )
}
