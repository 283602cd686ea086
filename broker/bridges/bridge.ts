import { Closed, OneOf, secret } from '../../common/shapes.js'
import type { Signal } from '../../common/signal.js'
import { type Static, Type } from '../../common/typebox.js'
import type { Change } from '../../persistence/change.js'

export const BRIDGES = 'bridge'

const Text = Type.String({ maxLength: 65_535 })
/** In a change, `null` removes the field. */
const Removable = Type.Optional(Type.Unsafe<string | null>({ ...Text, type: ['string', 'null'] }))
const RemovableSecret = Type.Optional(
  Type.Unsafe<string | null>({ ...Text, type: ['string', 'null'], ...secret('value') }),
)

const NewTopic = Closed({
  filter: Type.String({ description: 'Without the prefixes. It may be empty if both prefixes are whole topics' }),
  direction: OneOf(['in', 'out', 'both']),
  qos: Type.Optional(OneOf([0, 1, 2])),
  localPrefix: Type.Optional(Text),
  remotePrefix: Type.Optional(Text),
})
const Topics = Type.Array(NewTopic, { minItems: 1, maxItems: 1000 })
const Url = Type.String({ maxLength: 4096, description: 'mqtt://, mqtts://, ws:// or wss://', ...secret('query') })

const OPTIONS = {
  username: Removable,
  password: RemovableSecret,
  clientId: Type.Optional(Type.String({ minLength: 1, maxLength: 1000 })),
  caPem: Type.Optional(Type.Unsafe<string | null>({ type: ['string', 'null'] })),
  certificatePem: Removable,
  privateKeyPem: RemovableSecret,
  protocolVersion: Type.Optional(OneOf([3, 4, 5, '3.1', '3.1.1'])),
}

export const NewBridge = Closed({
  name: Type.String({
    pattern: '^(?!\\.+$)[^\\s/\\p{Cc}]([^/\\p{Cc}]{0,126}[^\\s/\\p{Cc}])?$',
    patternHint: '1 to 128 characters, with no slash, and no space at either end',
  }),
  url: Url,
  ...OPTIONS,
  topics: Topics,
})
export type NewBridge = Static<typeof NewBridge>

export const BridgeEdit = Closed({ url: Type.Optional(Url), ...OPTIONS, topics: Type.Optional(Topics) })
export type BridgeEdit = Static<typeof BridgeEdit>

export type BridgeTopic = Required<Static<typeof NewTopic>>

/** What an admin has decided about a bridge, with the defaults filled in. */
export interface BridgeSettings {
  name: string
  url: string
  username?: string | undefined
  password?: string | undefined
  clientId: string
  caPem?: string | undefined
  certificatePem?: string | undefined
  privateKeyPem?: string | undefined
  /** 3 is MQTT 3.1, and 4 is 3.1.1. */
  protocolVersion: 3 | 4 | 5
  topics: BridgeTopic[]
}

export interface Bridge extends BridgeSettings {
  /** New each time a name is used, so that nothing of a deleted bridge passes to its namesake. */
  uid: string
  createdAt: string
}

export interface BridgeStatus {
  status: 'connected' | 'connecting'
  lastError: string | null
}

export interface BridgeView
  extends BridgeStatus,
    Pick<Bridge, 'name' | 'url' | 'clientId' | 'protocolVersion' | 'topics' | 'createdAt'> {
  username: string | null
  hasPassword: boolean
  hasCa: boolean
  hasCertificate: boolean
  queued: number
}

/** All that the API sees of the bridges. */
export interface BridgesPort {
  /** Fires with a bridge's name, on the node that runs it. */
  readonly statusChanged: Signal<[string, BridgeStatus['status'] | 'deleted']>
  list(): BridgeView[]
  get(name: string): BridgeView
  create(input: NewBridge): Promise<BridgeView>
  edit(name: string, edit: BridgeEdit): Promise<BridgeView>
  remove(name: string): Promise<BridgeView>
  /**
   * Checks a bridge and adds it to a change, unless an equal one exists. It starts once the change is stored. Throws a
   * refusal if it is not valid, or if a different bridge has its name.
   */
  stage(change: Change, input: NewBridge): 'created' | 'unchanged'
  /** With their secrets. */
  records(): Bridge[]
  /** The bridge of that name as the input would leave it, checked but not stored. It keeps its client id unless given one. */
  draft(input: NewBridge): Bridge
  /** With no bridge, it removes the one of that name. */
  stageDraft(change: Change, name: string, bridge: Bridge | undefined): void
}
