import { type ErrorCode, isRefusal, messageOf } from '../../common/errors.js'
import { shorten } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { withoutSdkQuery } from '../../common/usernames.js'
import { NodeQuery } from '../../runtime/node-query.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Gate } from '../port.js'
import type { Connect } from '../wire/connect-packet.js'
import { ProtocolError } from '../wire/packets.js'
import type { RefusedLogin } from './views.js'

const MOST_KEPT = 200
/** Many clients put a timestamp or a random number in their client id, new at each try. */
const CHANGING_PART = /[0-9a-f-]{8,}/gi

const OTHER_ID = 'Give the client another client id'
const FIXES: Partial<Record<ErrorCode, string>> = {
  unauthorized: 'Check the credential that the client is set up with',
  forbidden: `${OTHER_ID}, or have it log in as that device`,
  conflict: `${OTHER_ID}, or end the session that has this one`,
  rate_limited: 'Correct the credential, or stop the client at this address that keeps trying a wrong one',
  too_many_connections: 'Raise SIGNALBOX_MAX_CONNECTIONS, and the limit on open files with it',
  too_many_sessions: 'End stored sessions that nobody uses, or raise the limit',
  store_unavailable: 'Bring the store back; /health says what is wrong with it',
}

function fixFor(error: unknown): string {
  if (error instanceof ProtocolError)
    return "Check the client's port and protocol: mqtt, mqtts and WebSocket each have their own"
  const fix = isRefusal(error) ? (error.details?.fix ?? FIXES[error.code]) : undefined
  return typeof fix === 'string' ? fix : "Have the client try again. If it keeps failing, see the server's log"
}

type Source = Pick<RefusedLogin, 'address' | 'transport'>

/** The latest refused logins and failed TLS handshakes. Each node keeps its own, in memory, so a flood writes nothing. */
export class RefusedLogins {
  readonly #runtime: Runtime
  readonly #gate: Gate
  /** Oldest first. */
  readonly #latest = new Map<string, RefusedLogin>()
  readonly #query: NodeQuery<null, RefusedLogin[]>

  constructor(runtime: Runtime, gate: Gate) {
    this.#runtime = runtime
    this.#gate = gate
    this.#query = new NodeQuery(runtime, 'refused-logins', () => [...this.#latest.values()].reverse())
  }

  async list(): Promise<RefusedLogin[]> {
    return (await this.#query.ask(null)).flat().sort((a, b) => Date.parse(b.time) - Date.parse(a.time))
  }

  /** `connect` is absent if the client did not get as far as a CONNECT that could be read. */
  noteLogin(source: Source, error: unknown, connect?: Connect): void {
    const { clientId: given = '', password } = connect ?? {}
    // The query may hold a token.
    const username = withoutSdkQuery(connect?.username ?? '')
    const isKnown = this.#gate.resemblesName(username)
    // A name that is nobody's may be a token in the wrong field, and some firmware makes its client id of that.
    const secret = password?.length ? password.toString() : isKnown ? '' : username
    const clientId = secret && given.includes(secret) && !this.#gate.resemblesName(given) ? '' : given
    const isName = isKnown || clientId.includes(username)
    const message = messageOf(error)
    this.#note({
      clientId: shorten(clientId) || null,
      username: (isName && shorten(username)) || null,
      ...source,
      cause: message.charAt(0).toUpperCase() + message.slice(1),
      fix: fixFor(error),
    })
  }

  noteHandshake(source: Source, cause: string, fix: string): void {
    this.#note({ clientId: null, username: null, ...source, cause, fix })
  }

  #note(refusal: Omit<RefusedLogin, 'time' | 'count' | 'node'>): void {
    const { clock, nodes } = this.#runtime
    const { clientId, username, address, transport, cause } = refusal
    const key = JSON.stringify([username ?? clientId?.replace(CHANGING_PART, ''), address, transport, cause])
    const count = (this.#latest.get(key)?.count ?? 0) + 1
    this.#latest.delete(key)
    this.#latest.set(key, { time: isoTime(clock.now()), ...refusal, count, node: nodes.id ?? null })
    const [oldest] = this.#latest.keys()
    if (this.#latest.size > MOST_KEPT) this.#latest.delete(oldest as string)
  }
}
