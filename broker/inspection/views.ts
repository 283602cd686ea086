import type { Page, PageRequest } from '../../common/paging.js'
import type { IdConflict } from '../connections/takeovers.js'

/** `bridge` is one of this server's own bridges, which has no socket on this side. */
export type Transport = 'mqtt' | 'mqtts' | 'ws' | 'wss' | 'bridge'

/** A connection, or a stored session whose client is away. What only a connection has is then `null`. */
export interface ClientView {
  clientId: string
  principal: string
  principalKind: string
  connected: boolean
  /** Whether its session outlasts its connection. */
  persistent: boolean
  address: string | null
  protocolVersion: number | null
  transport: Transport | null
  connectedAt: string | null
  disconnectedAt: string | null
  keepalive: number | null
  subscriptions: { filter: string; qos: number }[]
  /** Messages that wait to be sent. */
  queued: number
  /** Messages that have been sent, and not yet acknowledged. */
  inFlight: number
  idConflict: IdConflict | null
  node: string | null
}

export interface ClientFilter {
  connected?: boolean | undefined
  where(client: { clientId: string; principal: { kind: string; name: string }; address?: string }): boolean
}

export interface RefusedLogin {
  /** Of the latest of them. */
  time: string
  clientId: string | null
  username: string | null
  address: string
  transport: string
  cause: string
  fix: string
  count: number
  node: string | null
}

export interface ListedMessage {
  topic: string
  qos: number
  /** Shorter than `bytes` if it was cut. */
  payload: Buffer
  bytes: number
  storedAt: number | undefined
}

/** What an operator can see of the broker, on all nodes. The caller decides who may. */
export interface Inspection {
  clients: {
    /** The connected ones first, and among each kind the latest to come or go. */
    list(filter: ClientFilter, page: PageRequest): Promise<Page<ClientView>>
    get(clientId: string): Promise<ClientView | undefined>
  }
  refusedLogins: { list(): Promise<RefusedLogin[]> }
  retained: {
    /** Without a filter, `$` topics are listed too. */
    list(filter: string | undefined, where: (topic: string) => boolean, page: PageRequest): Promise<Page<ListedMessage>>
    /** Yields how many each commit has cleared. Subscribers are not told. */
    clear(filter: string, where: (topic: string) => boolean): AsyncIterable<number>
  }
}
