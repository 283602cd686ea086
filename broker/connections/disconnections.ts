import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Disconnection } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import type { ConnectedClients } from './connected-clients.js'

interface Parts {
  runtime: Runtime
  clients: ConnectedClients
  sessions: Sessions
  clientMutex: KeyedMutex
}

/** Ends a client's connection or session on request, whichever node has it. */
export class Disconnections {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async disconnect(clientId: string, how: Disconnection): Promise<boolean> {
    const { runtime, clientMutex, clients } = this.#parts
    const { store } = runtime
    // The session's end could not be stored, and a restart would bring it back.
    if (how.endSession && store.outage && !store.isFull) throw store.outage
    return clientMutex.run(clientId, async () => {
      const wasConnected = await clients.close(clientId, 'API_INITIATED_DISCONNECT', how)
      return (await this.#endIdle(clientId, how)) || wasConnected
    })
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
