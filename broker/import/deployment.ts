import { Closed, OneOf } from '../../common/shapes.js'
import { type Static, Type } from '../../common/typebox.js'

const QoS = OneOf([0, 1, 2])
const PacketId = Type.Integer({ minimum: 1, maximum: 65_535 })

const Message = Closed({
  /** Aedes's own, by which a second run knows it. */
  id: Type.String({ maxLength: 300 }),
  topic: Type.String(),
  payload: Type.String({ pattern: '^[A-Za-z0-9+/]*={0,2}$', patternHint: 'base64' }),
  qos: QoS,
  /** Set if it has been sent and not acknowledged. */
  packetId: Type.Optional(PacketId),
})
export type ImportedMessage = Static<typeof Message>

const Session = Closed({
  clientId: Type.String({ minLength: 1, maxLength: 65_535 }),
  subscriptions: Type.Array(Closed({ filter: Type.String(), qos: QoS })),
  /** Places in `messages`, oldest first. */
  queue: Type.Array(Type.Integer({ minimum: 0 })),
  /** QoS 2 messages that the client has received, and whose PUBREL it is owed. */
  delivered: Type.Array(PacketId),
  /** QoS 2 messages that the client has sent, and has not released. */
  unreleased: Type.Array(PacketId),
})
export type ImportedSession = Static<typeof Session>

/** What has been read from an Aedes deployment, on its way from the command line to the server. */
export const AedesImport = Closed({
  owner: Type.String(),
  dryRun: Type.Optional(Type.Boolean()),
  retained: Type.Array(Message),
  /** Each queued message once, however many sessions wait for it. */
  messages: Type.Array(Message),
  sessions: Type.Array(Session),
})
export type AedesImport = Static<typeof AedesImport>

/** Something that is not carried over. */
export interface Omission {
  what: string
  reason: string
}

export interface AedesImportResult {
  retained: { copied: number; kept: number }
  sessions: { created: number; extended: number; unchanged: number }
  subscriptions: number
  queuedMessages: number
  notCarriedOver: Omission[]
}
