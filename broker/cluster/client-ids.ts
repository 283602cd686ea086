import { Turns } from '../../common/turns.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import { keyPart } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'

export const HOLDERS = 'client-node/'

/** Which node last took each client id, so that two nodes never both keep a connection with it. */
export class ClientIds {
  readonly #cluster: Cluster
  readonly #store: Store
  readonly #turns = new Turns()

  constructor(cluster: Cluster, store: Store) {
    this.#cluster = cluster
    this.#store = store
  }

  /** `giveUp` must end this node's connection with the id, if `isOurs` says that the id has moved. */
  start(giveUp: (clientId: string) => Promise<void>): void {
    this.#cluster.on('takeover', giveUp)
  }

  /**
   * Runs `logIn` once the node that had the id has ended its connection and stored what that left. `giveUp` must not
   * wait for this, only for `logIn`, or two nodes that take the id from each other would both wait.
   */
  take<T>(clientId: string, isOpenElsewhere: boolean, logIn: () => Promise<T>): Promise<T> {
    return this.#turns.take(clientId, async () => {
      const earlier = await this.#claim(HOLDERS + keyPart(clientId))
      if (isOpenElsewhere || (earlier !== undefined && earlier !== this.#cluster.nodeId)) {
        this.#cluster.tell('takeover', clientId)
        await this.#cluster.agreeOrRefuse()
      }
      return logIn()
    })
  }

  async isOurs(clientId: string): Promise<boolean> {
    return (await this.#store.get(HOLDERS + keyPart(clientId)))?.value.toString() === this.#cluster.nodeId
  }

  #claim(key: string): Promise<string | undefined> {
    const { nodeId } = this.#cluster
    return retryOnConflict(async () => {
      const holder = await this.#store.get(key)
      if (holder?.value.toString() !== nodeId)
        await this.#store.commit(new Change().put(key, nodeId, holder?.version ?? 0))
      return holder?.value.toString()
    })
  }
}
