import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import { keyPart } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'

export const HOLDERS = 'client-node/'

/** Which node last took each client id, so that two nodes never both keep a connection with it. */
export class ClientIds {
  readonly #cluster: Cluster
  readonly #store: Store

  constructor(cluster: Cluster, store: Store) {
    this.#cluster = cluster
    this.#store = store
  }

  /** `giveUp` must end this node's connection with the id, if `isOurs` says that the id has moved. */
  start(giveUp: (clientId: string) => Promise<void>): void {
    this.#cluster.on('takeover', giveUp)
  }

  /** Resolves once the node that had the id has ended its connection and stored what that left. */
  async take(clientId: string): Promise<void> {
    const { nodeId } = this.#cluster
    const key = HOLDERS + keyPart(clientId)
    const earlier = await retryOnConflict(async () => {
      const holder = await this.#store.get(key)
      if (holder?.value.toString() !== nodeId)
        await this.#store.commit(new Change().put(key, nodeId, holder?.version ?? 0))
      return holder?.value.toString()
    })
    if (earlier === undefined || earlier === nodeId) return
    this.#cluster.tell('takeover', clientId)
    await this.#cluster.sync()
  }

  async isOurs(clientId: string): Promise<boolean> {
    return (await this.#store.get(HOLDERS + keyPart(clientId)))?.value.toString() === this.#cluster.nodeId
  }
}
