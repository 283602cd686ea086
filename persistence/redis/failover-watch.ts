import { lookup } from 'node:dns/promises'
import { Redis } from 'ioredis'
import { dropIfSilent, RECONNECT_MS } from './connection.js'

/** What one Sentinel says of the master. */
interface View {
  host: string
  port: number
  epoch: number
  isFailingOver: boolean
  replicas: number
  sentinels: number
}

/**
 * Asks the Sentinels whether a connection's master is being replaced. Until a failover ends, the old master keeps the
 * replicas that were not promoted, so WAIT alone would pass writes that the new master never gets.
 */
export class FailoverWatch {
  /** How many replicas the Sentinels could promote, when one last answered. */
  replicas = Number.POSITIVE_INFINITY
  readonly #redis: Redis
  readonly #sentinels: Redis[]
  /** The last name that was found to stand for the master of a socket. */
  #resolved: { socket: unknown; host: string } | undefined

  constructor(redis: Redis) {
    const { sentinels = [], sentinelPassword, sentinelTLS, sentinelCommandTimeout } = redis.options
    this.#redis = redis
    this.#sentinels = sentinels.map(({ host, port }) =>
      new Redis({
        host,
        port,
        password: sentinelPassword,
        tls: sentinelTLS,
        commandTimeout: sentinelCommandTimeout,
        enableOfflineQueue: false,
        maxRetriesPerRequest: 0,
        disconnectTimeout: RECONNECT_MS,
        retryStrategy: () => RECONNECT_MS,
      }).on('error', () => {}),
    )
  }

  /** Why the master may not stay the master, if so. Only the Sentinel that leads a failover knows of it, so all are asked. */
  async doubt(): Promise<string | undefined> {
    const answers = await Promise.all(this.#sentinels.map((sentinel) => this.#ask(sentinel)))
    const views = answers.filter((view) => view !== undefined).sort((a, b) => b.epoch - a.epoch)
    const [newest] = views
    if (newest) this.replicas = Math.max(...views.map(({ replicas }) => replicas))
    const all = Math.max(answers.length, newest?.sentinels ?? 0)
    if (!newest || views.length <= all / 2) return `${views.length} of Redis's ${all} Sentinels answer`
    if (views.some(({ isFailingOver }) => isFailingOver) || !(await this.#isConnectedTo(newest)))
      return "Sentinel is replacing Redis's master"
    return undefined
  }

  close(): void {
    for (const sentinel of this.#sentinels) sentinel.disconnect()
  }

  async #ask(sentinel: Redis): Promise<View | undefined> {
    try {
      const reply = (await sentinel.call('SENTINEL', 'MASTER', this.#redis.options.name as string)) as string[]
      const field = (name: string): string => reply[reply.lastIndexOf(name) + 1] as string
      return {
        host: field('ip'),
        port: Number(field('port')),
        epoch: Number(field('config-epoch')),
        isFailingOver: field('flags').includes('failover_in_progress'),
        replicas: Number(field('num-slaves')),
        sentinels: Number(field('num-other-sentinels')) + 1,
      }
    } catch (error) {
      dropIfSilent(sentinel, error)
      return undefined
    }
  }

  async #isConnectedTo({ host, port }: View): Promise<boolean> {
    const socket = this.#redis.stream
    if (port !== socket.remotePort) return false
    if (this.#resolved?.socket === socket && this.#resolved.host === host) return true
    const addresses = await lookup(host, { all: true }).catch(() => [])
    if (!addresses.some(({ address }) => address === socket.remoteAddress)) return false
    this.#resolved = { socket, host }
    return true
  }
}
