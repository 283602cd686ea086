import { randomUUID } from 'node:crypto'
import { DAY, SECOND } from '../../common/clock.js'
import { isRefusal, messageOf } from '../../common/errors.js'
import type { Limits } from '../../common/limits.js'
import { shorten } from '../../common/text.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Admission, Gate, LoginAttempt, Principal } from '../port.js'
import type { Connect } from '../wire/connect-packet.js'
import type { Properties } from '../wire/properties.js'
import type { LoginRequest } from './connected-clients.js'

const LARGEST_PACKET = 268_435_460

/** What a connection shows before its first packet. */
export interface Credentials extends Pick<LoginAttempt, 'address' | 'urlToken' | 'certificate' | 'request'> {
  /** For a client within the server, which shows no credential. */
  admission?: Admission | undefined
}

/** Asks a plugin's `authenticate` about a login, which is `principal`'s if Signalbox knows it. Rejects if it refuses. */
export type AskPlugin = (principal: Principal | undefined) => Promise<{ role: unknown; clientId: string }>

/** The terms of one connection: what its CONNECT asks for, within what the server allows. */
export class Handshake {
  readonly connect: Connect
  readonly keepAlive: number
  expirySeconds: number | undefined
  clientId: string
  #isConfined = false

  constructor(connect: Connect, { maxKeepaliveSeconds: longest }: Limits) {
    const { version, clientId, keepAlive, cleanStart, properties } = connect
    this.connect = connect
    this.clientId = clientId || randomUUID()
    // Only MQTT 5 can tell a client to keep another [MQTT-3.2.2-21].
    this.keepAlive = version === 5 && longest > 0 ? Math.min(keepAlive || longest, longest) : keepAlive
    this.expirySeconds = version === 5 ? (properties.sessionExpiryInterval ?? 0) : cleanStart ? 0 : undefined
  }

  /** Checks the credential, and then asks the plugin, which can refuse more. It can let in only a name that is not on record. */
  async admit(gate: Gate, credentials: Credentials, ask: AskPlugin | undefined): Promise<LoginRequest> {
    const { address, urlToken, certificate, request, admission: given } = credentials
    const { username, password, cleanStart, will, version, isBridge } = this.connect
    let isAsked = false
    const askOnce = async (principal?: Principal): Promise<unknown> => {
      isAsked = true
      const answer = await (ask as AskPlugin)(principal)
      this.clientId = answer.clientId
      return answer.role
    }
    const attempt = { clientId: this.clientId, username, password, address, urlToken, certificate, request }
    const admission: Admission = given ?? (await gate.admit(attempt, ask && (() => askOnce())))
    if (ask && !isAsked && !given) {
      if (!admission.isConfined) gate.checkClientId(admission.principal, this.clientId)
      await askOnce(admission.principal)
    }
    if (admission.isConfined) return this.#confine(admission, address)
    const { clientId, expirySeconds } = this
    gate.checkClientId(admission.principal, clientId)
    return { admission, address, clientId, cleanStart, expirySeconds, will, version, isBridge }
  }

  /** Tells where the terms differ from the CONNECT that the client sent. */
  connackProperties(connect: Connect, limits: Limits): Properties {
    const { clientId, keepAlive, expirySeconds = 0 } = this
    const longestSession = (limits.sessionExpiryDays * DAY) / SECOND
    const granted = Math.min(expirySeconds, longestSession)
    const largestPacket = this.#isConfined ? limits.maxLoginPacketBytes : limits.maxPacketBytes
    return {
      sessionExpiryInterval: granted < (connect.properties.sessionExpiryInterval ?? 0) ? granted : undefined,
      assignedClientIdentifier: connect.clientId === '' ? clientId : undefined, // [MQTT-3.2.2-16]
      serverKeepAlive: keepAlive === connect.keepAlive ? undefined : keepAlive,
      receiveMaximum: limits.receiveMaximum,
      maximumPacketSize: Math.min(largestPacket, LARGEST_PACKET),
      topicAliasMaximum: limits.maxTopicAliases || undefined,
    }
  }

  /** With the id that it asked for, it could end another's connection, or keep the id's owner out. */
  #confine(admission: Admission, address: string): LoginRequest {
    this.#isConfined = true
    this.clientId = randomUUID()
    this.expirySeconds = 0
    const { version } = this.connect
    const session = { clientId: this.clientId, cleanStart: true, expirySeconds: 0 }
    return { admission, address, ...session, will: undefined, version, isBridge: false }
  }
}

export function recordRefusedLogin({ drops }: Runtime, address: string, clientId: string, error: unknown): void {
  const isOverLimit = isRefusal(error, 'too_many_connections') || isRefusal(error, 'too_many_sessions')
  const fields = { address, clientId: shorten(clientId) }
  drops.record(isOverLimit ? error.code : 'login_refused', fields, `Refused an MQTT login. ${messageOf(error)}`)
}
