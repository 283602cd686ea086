import { EventEmitter, once } from 'node:events'
import { connect, type IClientOptions, type MqttClient } from 'mqtt'
import type { Clock } from '../common/clock.js'
import { isObject, type JsonObject } from '../common/json.js'
import { systemClock } from '../scheduler/system-clock.js'

const RECONNECT_MS = 250
const REFUSED = 0x80

export interface SimulatorOptions {
  url: string
  id: string
  token: string
  /** The first level of `deiot` topics. */
  workspace?: string
  clock?: Clock
  /** The CA of an `mqtts` or `wss` url. */
  ca?: string
}

export interface Received {
  topic: string
  message: JsonObject
}

/** How one platform's firmware gets on the broker. */
export interface Habits {
  login: Pick<IClientOptions, 'clientId' | 'username' | 'clean'>
  filters: string[]
  qos: 0 | 1
}

/** What the simulators share: a connection that comes back by itself, and a record of what arrived. */
export abstract class SimulatedDevice extends EventEmitter<{ message: [Received]; subscribed: [] }> {
  readonly id: string
  /** Every JSON object that has arrived, oldest first. `message` fires for each, after the device has answered it. */
  readonly received: Received[] = []
  protected readonly clock: Clock
  readonly #options: SimulatorOptions
  #client: MqttClient | undefined
  #readings = 0

  constructor(options: SimulatorOptions) {
    super()
    this.#options = options
    this.id = options.id
    this.clock = options.clock ?? systemClock
  }

  /** Resolves once subscribed. Rejects if the first connection, the login or a subscription fails. */
  async start(): Promise<this> {
    const { url, token: password, ca } = this.#options
    const habits = this.habits()
    const client = connect(url, { ...habits.login, password, ca, reconnectPeriod: RECONNECT_MS, resubscribe: false })
    this.#client = client
    client.on('message', (topic, bytes) => this.#take(topic, bytes))
    try {
      await new Promise<void>((resolve, reject) => {
        // Later errors are those of a server that is away, and the client keeps trying.
        client.on('error', reject)
        client.once('close', () => reject(new Error(`${this.id} could not connect`)))
        client.on('connect', () => this.#subscribe(client, habits).then(resolve, reject))
      })
    } catch (error) {
      await this.stop()
      throw error
    }
    return this
  }

  /** Pulls the plug: there is no DISCONNECT. */
  async stop(): Promise<void> {
    await this.#client?.endAsync(true)
  }

  /** The first message that fits, whether it has arrived or is still to come. */
  async receives(fits: (received: Received) => boolean = () => true): Promise<Received> {
    for (;;) {
      const found = this.received.find(fits)
      if (found) return found
      await once(this, 'message')
    }
  }

  /** Publishes the next reading, with `fields` laid over it, and resolves with what it sent. */
  async sendTelemetry(fields: JsonObject = {}): Promise<JsonObject> {
    const reading = { ...this.reading(this.#readings++), ...fields }
    await this.#client?.publishAsync(this.telemetryTopic(), JSON.stringify(reading), { qos: 1 })
    return reading
  }

  protected abstract habits(): Habits
  protected abstract handle(received: Received): void
  protected abstract telemetryTopic(): string
  protected abstract reading(step: number): JsonObject

  /** Runs after each connection's SUBACK. */
  protected greet(): void {}

  /** Firmware does not wait for its messages, and loses those that the link loses. */
  protected send(topic: string, body: JsonObject | string, qos: 0 | 1 = 1): void {
    if (this.#client?.connected) this.#client.publish(topic, JSON.stringify(body), { qos }, () => {})
  }

  async #subscribe(client: MqttClient, { filters, qos }: Habits): Promise<void> {
    const refused = (await client.subscribeAsync(filters, { qos })).find((grant) => grant.qos === REFUSED)
    if (refused) throw new Error(`${this.id} may not subscribe to ${refused.topic}`)
    this.greet()
    this.emit('subscribed')
  }

  #take(topic: string, bytes: Buffer): void {
    const message = objectIn(bytes)
    if (!message) return
    const received = { topic, message }
    this.received.push(received)
    this.handle(received)
    this.emit('message', received)
  }
}

/** A request without a body counts as an empty object. */
function objectIn(bytes: Buffer): JsonObject | undefined {
  try {
    const value: unknown = JSON.parse(bytes.toString() || '{}') ?? {}
    return isObject(value) ? value : undefined
  } catch {
    return undefined
  }
}

/** A value that drifts around `centre`, the same in every run. */
export function drift(step: number, centre: number, swing: number): number {
  return Math.round((centre + swing * Math.sin(step / 7) + (swing / 5) * Math.sin(step * 1.7)) * 10) / 10
}
