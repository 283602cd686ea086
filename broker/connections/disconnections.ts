import { Refusal } from '../../common/errors.js'
import type { Turns } from '../../common/turns.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../persistence/runtime.js'
import type { Disconnection } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import type { ConnectedClients } from './connected-clients.js'
import type { ConnectionRecords } from './connection-records.js'

const NEWS = 'disconnect'

interface Parts {
  runtime: Runtime
  clients: ConnectedClients
  connectionRecords: ConnectionRecords
  sessions: Sessions
  turns: Turns
}

/** Ends a client's connection or session on request, whichever node has it. */
export class Disconnections {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { runtime, turns } = this.#parts
    runtime.cluster?.on<[string, Disconnection]>(NEWS, ([clientId, how]) =>
      turns.take(clientId, () => this.#closeHere(clientId, how)),
    )
  }

  async disconnect(clientId: string, how: Disconnection): Promise<boolean> {
    const { runtime, turns, connectionRecords } = this.#parts
    const { store, cluster } = runtime
    // The session's end could not be stored, and a restart would bring it back.
    if (how.endSession && store.outage && !store.isFull) throw store.outage
    await cluster?.sync()
    const remote = connectionRecords.remote(clientId)
    if (remote) cluster?.tell(NEWS, [clientId, how])
    const hasEnded =
      remote !== undefined ||
      (await turns.take(clientId, async () => (await this.#closeHere(clientId, how)) || this.#endIdle(clientId, how)))
    await cluster?.sync()
    if (remote && (await connectionRecords.isOpen(remote.sessionIdentifier)))
      throw new Refusal('store_unavailable', 'The node that has this client does not answer. Try again')
    return hasEnded
  }

  async #closeHere(clientId: string, { endSession, dropWill }: Disconnection): Promise<boolean> {
    const client = this.#parts.clients.get(clientId)
    if (!client) return false
    if (dropWill) client.will = undefined
    if (endSession) client.session.record.expirySeconds = 0
    client.connection.close('API_INITIATED_DISCONNECT')
    await client.connection.gone
    await this.#parts.runtime.store.settled()
    return true
  }

  async #endIdle(clientId: string, { endSession }: Disconnection): Promise<boolean> {
    const { runtime, sessions } = this.#parts
    const session = endSession && sessions.stored(clientId)
    if (!session || session.isConnected) return false
    const change = new Change()
    change.mayUseReserve = true
    session.record.expirySeconds = 0
    sessions.release(change, session)
    await runtime.store.commitWhenAble(change)
    return true
  }
}
