import { MINUTE, SECOND } from '../../common/clock.js'
import { quote } from '../../common/text.js'

/** Clients reconnect faster than this, and sensors that sleep without a DISCONNECT wake less often. */
const QUICK_MS = 20 * SECOND
/** Longer than the back-off of the common clients. A connection that lasts this long has no rival. */
const SETTLED_MS = 5 * MINUTE
/** One or two are what a reboot or a broken link leaves. */
const SUSPICIOUS_FROM = 3

export interface Takeover {
  /** Of the connection that was pushed out. */
  address: string
  /** How many takeovers in a row have looked like a rival's. */
  count: number
}

interface Holder {
  clientId: string
  address: string
  connectedAt?: number
  takeover?: Takeover | undefined
}

export interface IdConflict {
  /** Of the present connection, and of the one that it pushed out. */
  addresses: [string, string]
  takeovers: number
  message: string
}

/** What a connection from `address` must know of the one that it pushes out. */
export function takeoverOf(earlier: Holder | undefined, address: string, now: number): Takeover | undefined {
  const lasted = now - (earlier?.connectedAt ?? 0)
  if (!earlier || lasted >= SETTLED_MS) return undefined
  const isBack = address !== earlier.address && address === earlier.takeover?.address
  return { address: earlier.address, count: (earlier.takeover?.count ?? 0) + (isBack || lasted < QUICK_MS ? 1 : 0) }
}

/** Whether two clients seem to be pushing each other out. */
export function idConflictOf(info: Holder, now: number): IdConflict | undefined {
  const { clientId, address, takeover, connectedAt = 0 } = info
  if (!takeover || takeover.count < SUSPICIOUS_FROM || now - connectedAt >= SETTLED_MS) return undefined
  const isOneAddress = address === takeover.address
  const where = isOneAddress ? `both at ${address}` : `at ${[address, takeover.address].sort().join(' and ')}`
  const orElse = isOneAddress ? '. If there is only one, it keeps connecting again without closing its connection' : ''
  const message = `Two clients, ${where}, use the client id ${quote(clientId)} and push each other out. Give each its own${orElse}`
  return { addresses: [address, takeover.address], takeovers: takeover.count, message }
}
