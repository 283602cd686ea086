import type { BrokerPort } from '../../broker/port.js'
import { type Cancel, MINUTE } from '../../common/clock.js'
import { quote } from '../../common/text.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Attempted, WebhookSender } from '../webhooks/sender.js'
import type { ServerAlerts } from './server-alerts.js'

/** A broker that restarts is back sooner. */
const BRIDGE_GRACE_MS = MINUTE

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  webhookSender: WebhookSender
  serverAlerts: ServerAlerts
}

/** Raises the alerts about other servers that cannot be reached: webhooks' receivers, channels and bridged brokers. */
export class OutsideAlerts {
  readonly #parts: Parts
  /** By name, the bridges that are not connected. A bridge starts afresh with its node, so this need not outlast that. */
  readonly #down = new Map<string, Cancel>()
  #stopListening: Cancel | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { broker, webhookSender } = this.#parts
    webhookSender.attempted.listen((change, attempted) => this.#onAttempt(change, attempted))
    this.#stopListening = broker.bridges.statusChanged.listen((name, status) => this.#onBridge(name, status))
  }

  stop(): void {
    this.#stopListening?.()
    for (const cancel of this.#down.values()) cancel()
  }

  #onAttempt(change: Change, { delivery, addressee, attempt, isDown }: Attempted): void {
    const { serverAlerts } = this.#parts
    if (!addressee) return
    const cause = { code: 'webhook_failing', subject: delivery.owner } as const
    if (attempt.error === null) serverAlerts.clear(change, cause, `${addressee.title} works again`)
    else if (attempt.outcome === 'failed') {
      const lost = addressee.summaryOf?.(delivery.body)
      const message = `${addressee.title} failed, and a message was given up. ${attempt.error}`
      const told = lost ? { message: `${message}. It said: ${lost}`, isWorse: true } : { message }
      serverAlerts.raise(change, { ...cause, ...told })
    } else if (isDown && !serverAlerts.isRaised(cause))
      serverAlerts.raise(change, {
        ...cause,
        message: `${addressee.title} is failing, and its messages wait. ${attempt.error}`,
      })
  }

  #onBridge(name: string, status: 'connecting' | 'connected' | 'deleted'): void {
    const { runtime, serverAlerts } = this.#parts
    if (status === 'connecting') {
      if (!this.#down.has(name))
        this.#down.set(
          name,
          runtime.clock.after(BRIDGE_GRACE_MS, () => this.#raiseIfDown(name)),
        )
      return
    }
    this.#down.get(name)?.()
    this.#down.delete(name)
    const resolution = `The bridge ${quote(name)} ${status === 'deleted' ? 'was deleted' : 'is connected again'}`
    const change = serverAlerts.clear(new Change(), { code: 'bridge_down', subject: name }, resolution)
    if (change.writes.length > 0) runtime.store.commitInBackground(change)
  }

  #raiseIfDown(name: string): void {
    const { runtime, broker, serverAlerts } = this.#parts
    const bridge = broker.bridges.list().find((each) => each.name === name)
    const cause = { code: 'bridge_down', subject: name } as const
    this.#down.delete(name)
    if (bridge?.status !== 'connecting' || !runtime.nodes.isLeader || serverAlerts.isRaised(cause)) return
    const message = `The bridge ${quote(name)} has not been connected for a minute. ${bridge.lastError ?? 'It gets no answer'}`
    runtime.store.commitInBackground(serverAlerts.raise(new Change(), { ...cause, message }))
  }
}
