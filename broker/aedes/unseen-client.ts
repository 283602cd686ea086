import type { AuthenticateError, Client, Subscription } from 'aedes'
import type { AcceptedLogin, AdaptedConnection, ClientAdapter } from './adapter.js'
import type { ClientActions } from './client-calls.js'
import type { AedesHost } from './host.js'

const REFUSED = 0x80
/** No hook or listener is ever shown it. */
const NOBODY = Object.freeze({}) as Client

/**
 * A connection on a server whose `aedes` nobody holds. Aedes's client and its streams would be a third of a login's time and
 * of a connection's memory, and all that anyone could notice of them is Aedes's messages under `$SYS/`. This sends the same.
 */
export class UnseenClient implements ClientAdapter {
  readonly client = NOBODY
  readonly #host: AedesHost
  readonly #connection: AdaptedConnection
  #clientId = ''
  #isClean = true
  #active: ClientActions | undefined
  #isClosed = false

  constructor(host: AedesHost, connection: AdaptedConnection) {
    this.#host = host
    this.#connection = connection
  }

  describe({ id = this.#clientId, clean = this.#isClean }: { id?: string; clean?: boolean }): void {
    this.#clientId = id
    this.#isClean = clean
  }

  loggedIn(outcome: AcceptedLogin | AuthenticateError): undefined {
    if (this.#isClosed) return
    if (outcome instanceof Error) this.#connection.closedByAedes()
    else outcome.begin()
  }

  open(active: ClientActions): void {
    this.#active = active
    this.#host.announce('new/clients', () => this.#clientId)
  }

  subscribed(grants: () => Map<Subscription, boolean>): void {
    const subs = (): object[] =>
      Array.from(grants(), ([{ topic, qos }, isGranted]) => ({ topic, qos: isGranted ? qos : REFUSED }))
    this.#host.announce('new/subscribes', () => JSON.stringify({ clientId: this.#clientId, subs: subs() }))
  }

  unsubscribed(subs: string[]): void {
    if (subs.length > 0)
      this.#host.announce('new/unsubscribes', () => JSON.stringify({ clientId: this.#clientId, subs }))
  }

  pinged(): void {}

  close(): void {
    const active = this.#active
    this.#isClosed = true
    this.#active = undefined
    if (!active) return
    this.#host.announce('disconnect/clients', () => this.#clientId)
    if (this.#isClean) this.unsubscribed([...active.session.subscriptions.keys()])
  }
}
