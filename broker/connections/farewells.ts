import { type ErrorCode, isRefusal } from '../../common/errors.js'
import type { DisconnectReason } from '../port.js'
import { ProtocolError } from '../wire/packets.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'

/* What a client is told when it is refused or disconnected. It learns no other's name, and nothing of the store. */

const UNAVAILABLE: Verdict = {
  code: Reason.serverUnavailable,
  text: 'The server cannot take this login now. Try again',
}
const TAKEN_ID: Verdict = { code: Reason.clientIdentifierNotValid, text: 'The client id belongs to someone else' }

const LOGIN_REFUSALS: Partial<Record<ErrorCode, Verdict>> = {
  unauthorized: { code: Reason.badUserNameOrPassword, text: "The login is not right. The server's log says why" },
  forbidden: TAKEN_ID,
  conflict: TAKEN_ID,
}
const LIMITS: ErrorCode[] = ['too_many_connections', 'too_many_sessions', 'rate_limited']

const ENDINGS: Partial<Record<DisconnectReason, Verdict>> = {
  API_INITIATED_DISCONNECT: { code: Reason.administrativeAction, text: 'An admin has closed this client' },
  AUTH_ERROR: { code: Reason.notAuthorized, text: 'The credential has been withdrawn' },
  DUPLICATE_CLIENTID: { code: Reason.sessionTakenOver, text: 'A new connection has taken this client id' },
  MQTT_KEEP_ALIVE_TIMEOUT: { code: Reason.keepAliveTimeout, text: 'Nothing came for 1.5 times the keep-alive' },
  SERVER_INITIATED_DISCONNECT: { code: Reason.serverShuttingDown, text: 'The server is shutting down' },
  SERVER_ERROR: {
    code: Reason.serverBusy,
    text: 'The server could not go on. Connect, and send again what is unacknowledged',
  },
}

export const CLOSED_ON_PURPOSE: Verdict = {
  code: Reason.administrativeAction,
  text: 'The server has closed this client',
}

export function verdictOfFault({ code, told }: ProtocolError): Verdict {
  return { code, text: `The server closes this client: ${told}` }
}

export function verdictOfLogin(error: unknown): Verdict {
  if (error instanceof ProtocolError) return verdictOfFault(error)
  if (!isRefusal(error)) return UNAVAILABLE
  if (LIMITS.includes(error.code)) return { code: Reason.quotaExceeded, text: error.message }
  return LOGIN_REFUSALS[error.code] ?? UNAVAILABLE
}

/** For the ends that the server causes. */
export function verdictOfEnding(reason: DisconnectReason): Verdict | undefined {
  return ENDINGS[reason]
}
