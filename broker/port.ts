import type { IncomingMessage } from 'node:http'
import type { MessageProperties } from '../common/message-properties.js'
import type { Signal } from '../common/signal.js'
import type { Change } from '../persistence/change.js'
import type { BridgesPort } from './bridges/bridge.js'
import type { Takeover } from './connections/takeovers.js'
import type { AedesImport, AedesImportResult } from './import/deployment.js'
import type { Inspection } from './inspection/views.js'

export type { Aedes } from 'aedes'
export { type Bridge, BridgeEdit, type BridgeView, NewBridge } from './bridges/bridge.js'
export { idConflictOf } from './connections/takeovers.js'
export { AedesImport } from './import/deployment.js'
export type { ClientView, Inspection, RefusedLogin } from './inspection/views.js'

export type QoS = 0 | 1 | 2

export interface Message {
  topic: string
  payload: Buffer
  qos: QoS
  retain?: boolean
  /** The name of a device or user that is not to receive it, or a connection's `sessionId`. */
  except?: string
  /** Kept from observers. */
  isQuiet?: boolean
  /** About something that a reaction did. Observers hear it, and must not let it start a loop. */
  followsReaction?: boolean | undefined
  /** For QoS 0 under `$SYS/`, about this node: never stored or passed to another, and retained only in memory. */
  isLocal?: boolean
  properties?: MessageProperties | undefined
}

export interface Principal {
  /** A guest is not on record, and has only a role's MQTT rights. The server itself publishes for plugins. */
  kind: 'device' | 'user' | 'guest' | 'server' | 'bridge'
  name: string
  guestRole?: string
}

export const PLUGIN: Principal = { kind: 'server', name: '(plugin)' }
export function bridgePrincipal(name: string): Principal {
  return { kind: 'bridge', name: `(bridge ${name})` }
}
/** The name that all clients without a login share. */
export const ANONYMOUS = '(anonymous)'

export interface ConnectionInfo {
  sessionIdentifier: string
  clientId: string
  principal: Principal
  address: string
  /** Counts the connections made with this client id, from 0. */
  versionNumber: number
  /** 3 for MQTT 3.1, 4 for 3.1.1, or 5. Format 1 did not store it. */
  protocolVersion?: number
  /** Format 1 did not store it. */
  connectedAt?: number
  /** Only in a cluster. */
  nodeId?: string | undefined
  /** Another broker's bridge, by its own word. */
  isBridge?: true | undefined
  /** If it pushed out a connection that had not lasted long. */
  takeover?: Takeover | undefined
}

export type DisconnectReason =
  | 'API_INITIATED_DISCONNECT'
  | 'AUTH_ERROR'
  | 'CLIENT_ERROR'
  | 'CLIENT_INITIATED_DISCONNECT'
  | 'CONNECTION_LOST'
  | 'DUPLICATE_CLIENTID'
  | 'MQTT_KEEP_ALIVE_TIMEOUT'
  | 'SERVER_ERROR'
  | 'SERVER_INITIATED_DISCONNECT'
  | 'THROTTLED'

/** A client's message on an intercepted topic. */
export interface Request {
  topic: string
  payload: Buffer
  sender: Principal
  properties?: MessageProperties | undefined
  /** The connection that it came on, if it came on one. */
  peer?: Peer | undefined
  /** Passes on to whatever is published because of it. */
  isQuiet?: boolean
  /** Its sender gets no answer, so what is kept of it need not wait for the disk. */
  isUnacknowledged?: boolean
  /**
   * Adds the broker's own record of this message to the change that acts on it, so that a QoS 2 request that is sent
   * again after a crash is not acted on twice.
   */
  settleWith(change: Change): void
}

/** The sender is acknowledged once this resolves. If it rejects, the sender is disconnected without that. */
export type Interceptor = (request: Request) => Promise<void>

export interface Heard extends Pick<Message, 'followsReaction' | 'isLocal'> {
  topic: string
  payload: Buffer
  sender?: Principal | undefined
  properties?: MessageProperties | undefined
  /**
   * For a QoS 2 message that a crash could bring again: a key that the observer stores with what it does, and by which
   * it knows the repeat. The broker removes it with its own record of the message.
   */
  markOf?: (name: string) => string
}

/** Hears what clients publish. A client is acknowledged once the call resolves. */
export interface Observer {
  (heard: Heard): Promise<void>
  /** Hears what the server publishes, with the change that will store it, since nobody would send that again. */
  stage(change: Change, heard: Heard): void
}

/** Follows a message that is sent to one connection. At most one of the callbacks is called. */
export interface Tracker {
  /** Asked at the last moment, since the message may have waited in line. */
  isWanted(): boolean
  /** Called as the message gets in line. It and all behind it wait for the promise, which must not reject. */
  recheck?(): Promise<void> | undefined
  /** The client has acknowledged it or, at QoS 0, it was written to the socket. */
  onDelivered(): void
  onLost(): void
  /** Sending it again would not help: the client or a plugin has refused it, or the client takes none so large. */
  onRefused(code: 'rejected' | 'too_large', cause: string): void
}

/** An open connection. */
export interface Peer {
  readonly info: ConnectionInfo
  /** Higher than that of any connection which logged in before it, on any node. */
  readonly sequence: number
  readonly sessionId: string
  /** Of its subscriptions, less the shared ones. */
  filters(): string[]
  /** `inherited` if only by a subscription that an earlier connection to its session made. */
  listensTo(topic: string): 'subscribed' | 'inherited' | undefined
  /** The message never enters the session's stored queue, so nothing sends it again but the caller. */
  send(message: Message, tracker: Tracker): void
  /** Like `send`, but a connection that has not subscribed gets it too, at QoS 0. */
  reply(message: Message, tracker: Tracker): void
}

export interface RetainedMessage extends Pick<Message, 'topic' | 'payload' | 'qos' | 'properties'> {
  /** Format 1 did not store it. */
  storedAt: number | undefined
  /** Its place in the order, for a reading that goes on after it. */
  position: string
}

export interface Disconnection {
  /** Ends its stored session too, even if it is not connected. */
  endSession?: boolean | undefined
  dropWill?: boolean | undefined
}

export interface Load {
  connections: number
  queuedMessages: number
  /** Since the start. */
  messages: { in: number; out: number }
}

/** All that the router sees of the broker. */
export interface BrokerPort {
  /** Makes a message part of a change: it is queued for sessions by the commit, and delivered after it. */
  stage(change: Change, message: Message): void
  /** Retains a message and sends it to nobody, unless its topic has one: then it is false. Throws if there is no room. */
  stageRetained(change: Change, message: Message): boolean
  /** Lets the router act on a message that the server publishes in someone's name, as if they had sent it. */
  offer(message: Message, sender: Principal): Promise<void>
  /** Publishes as a client does, for a sender whose right the caller has checked. Resolves when a PUBACK would be sent. */
  publish(message: Message, sender: Principal): Promise<void>
  /** The stored messages that a filter matches, or without one all of them, `$` topics too. The caller checks rights. */
  retained(filter: string | undefined, after?: string): AsyncIterable<RetainedMessage>
  /** Closes a client's connection, on any node. It is false if there was nothing to end. */
  disconnect(clientId: string, how?: Disconnection): Promise<boolean>
  /** Whose connection or stored session has this client id, on any node. */
  holderOf(clientId: string): Principal | undefined
  /** Whether anyone would receive a message on this topic. */
  hasAudience(topic: string): boolean
  /** Subscribers still receive what is intercepted. Returns the function that ends the intercepting. */
  intercept(filter: string, interceptor: Interceptor): () => void
  /** Messages on these topics are neither retained nor sent back to their sender. */
  preventEcho(filter: string): void
  /** Returns the function that ends the observing. */
  observe(filter: string, observer: Observer): () => void
  load(): Load
  readonly bridges: BridgesPort
  readonly inspection: Inspection
  /** It is one commit, to which `beforeCommit` may add. */
  importAedes(
    input: AedesImport,
    beforeCommit: (change: Change, result: AedesImportResult) => void,
  ): Promise<AedesImportResult>
  /** Whether a connection is still on record, on any node. */
  isOpen(sessionIdentifier: string): Promise<boolean>
  /** Fires when a connection to another node opens (true) or closes. */
  readonly elsewhere: Signal<[ConnectionInfo, boolean]>
  /** The connections that a device or user has to this node, oldest first. */
  peersOf(name: string): Peer[]
  /**
   * The connection that is to get a device's message, if that is to this node. Only the newest that has subscribed
   * does: an older one is most likely dead, and two would act on it twice.
   */
  newestListener(name: string, topic: string): Peer | undefined
  /** The connections to this node that would receive a message on a topic, once for each filter that is not shared. */
  listenersOf(topic: string): { peer: Peer; filter: string }[]
  /** Fires with each message that an import has retained. No interceptor hears those. */
  readonly retainedImported: Signal<[Pick<Message, 'topic' | 'payload'>]>
  /** Fires when a connection can first be sent to, after each of its SUBSCRIBEs, and when a newer one has gone. */
  readonly listening: Signal<[Peer]>

  /** Each comes with the change that stores it, to which listeners may add. */
  readonly connected: Signal<[Change, ConnectionInfo]>
  readonly disconnected: Signal<[Change, ConnectionInfo, DisconnectReason]>
  readonly subscribed: Signal<[Change, ConnectionInfo, string[]]>
  readonly unsubscribed: Signal<[Change, ConnectionInfo, string[]]>
}

export interface TopicRights {
  mayPublish(topic: string): boolean
  maySubscribe(filter: string): boolean
  mayReceive(topic: string): boolean
  /** Whether a filter may be granted that also matches topics which may not be received. */
  readonly grantsBroadFilters: boolean
}

export interface LoginAttempt {
  clientId: string
  address: string
  username?: string
  password?: Buffer
  /** From the WebSocket URL. */
  urlToken?: string
  /** DER. The client has proved that it holds the key. */
  certificate?: Buffer
  /** The upgrade to WebSocket. */
  request?: IncomingMessage | undefined
}

export interface Admission {
  principal: Principal
  /** Whether the credential that was shown is still good. */
  isValid(): boolean
  /**
   * For a credential that strangers may hold. The connection gets a client id of its own, no stored session, no will,
   * no shared subscription, small packets and a few minutes. What it publishes reaches interceptors alone, and what it
   * is sent is shown to no plugin.
   */
  isConfined?: boolean
}

/** All that the broker sees of access control. */
export interface Gate {
  /**
   * Rejects with an `unauthorized` refusal for a bad credential. `vouch` is asked about a name that is not on record,
   * and may give it a role.
   */
  admit(attempt: LoginAttempt, vouch?: () => Promise<unknown>): Promise<Admission>
  /** Throws a `forbidden` refusal if the client id is reserved for another. */
  checkClientId(principal: Principal, clientId: string): void
  /** `undefined` once the principal is gone. */
  rightsOf(principal: Principal, clientId: string): TopicRights | undefined
  /** Whether a username is a device's or a user's, give or take its case and the spaces around it. */
  resemblesName(username: string): boolean
  /** Whether the client id is this principal's by right, whoever used it before. */
  ownsClientId(principal: Principal, clientId: string): boolean
  refused(principal: Principal, action: 'publish' | 'subscribe', topic: string): void
  /** Fires with the name of a principal whose rights or credentials may have changed. */
  readonly changed: Signal<[string]>
  /** Fires when guests' rights may have changed: their role has, or a device or user has taken their name. */
  readonly guestsChanged: Signal<[{ role: string } | { name: string }]>
}
