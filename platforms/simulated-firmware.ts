import { createHash } from 'node:crypto'
import { EventEmitter, once } from 'node:events'
import { connect, type MqttClient } from 'mqtt'
import type { Cancel, Clock } from '../common/clock.js'
import type { Json } from '../common/json.js'
import { systemClock } from '../scheduler/system-clock.js'

const RECONNECT_MS = 250

export interface FirmwareOptions {
  url: string
  /** A login that it shares with others. */
  username: string
  password: string
  /** What its topics are made from. */
  name: string
  clock?: Clock
  /** The CA of an `mqtts` or `wss` url. */
  ca?: string
}

export interface Heard {
  topic: string
  text: string
}

/** How one firmware gets on the broker. */
export interface FirmwareHabits {
  clientId: string
  clean: boolean
  filters: string[]
  qos: 0 | 1
  /** Its retained word for being there, and its will. */
  availability: { topic: string; online: string; offline: string }
}

/** What the simulators of off-the-shelf firmware share. Like the real ones, each says that it is online before it subscribes. */
export abstract class SimulatedFirmware extends EventEmitter<{ message: [Heard] }> {
  readonly name: string
  /** Every message that has arrived, oldest first. */
  readonly received: Heard[] = []
  /** While it is set, what arrives is lost. */
  isDeaf = false
  protected readonly clock: Clock
  /** Twelve digits that follow from its name. */
  protected readonly mac: string
  readonly #options: FirmwareOptions
  #client: MqttClient | undefined
  #readings = 0
  readonly #timers = new Map<string, Cancel>()

  constructor(options: FirmwareOptions) {
    super()
    this.#options = options
    this.name = options.name
    this.clock = options.clock ?? systemClock
    this.mac = createHash('sha256').update(options.name).digest('hex').slice(0, 12).toUpperCase()
  }

  /** Resolves once it has subscribed and announced itself. */
  async start(): Promise<this> {
    const { url, username, password, ca } = this.#options
    const { clientId, clean, filters, qos, availability } = this.habits()
    const will = {
      topic: availability.topic,
      payload: Buffer.from(availability.offline),
      qos: 1,
      retain: true,
    } as const
    const client = connect(url, {
      clientId,
      clean,
      username,
      password,
      ca,
      will,
      reconnectPeriod: RECONNECT_MS,
      resubscribe: false,
    })
    this.#client = client
    client.on('message', (topic, bytes) => this.#take({ topic, text: bytes.toString() }))
    const greet = async (): Promise<void> => {
      this.send(availability.topic, availability.online, true)
      await client.subscribeAsync(filters, { qos })
      this.greet()
      await this.flush()
    }
    try {
      await new Promise<void>((resolve, reject) => {
        // Later errors are those of a server that is away, and the client keeps trying.
        client.on('error', reject)
        client.once('close', () => reject(new Error(`${this.name} could not connect`)))
        client.on('connect', () => greet().then(resolve, reject))
      })
    } catch (error) {
      await this.stop()
      throw error
    }
    return this
  }

  /** Pulls the plug, so its will is published. */
  async stop(): Promise<void> {
    await this.#client?.endAsync(true)
  }

  /** Resolves once the server has acted on all that it has sent. */
  async flush(): Promise<void> {
    const { topic, online } = this.habits().availability
    if (this.#client?.connected) await this.#client.publishAsync(topic, online, { qos: 1, retain: true })
  }

  /** The first message that fits, whether it has arrived or is still to come. */
  async receives(fits: (heard: Heard) => boolean): Promise<Heard> {
    for (;;) {
      const found = this.received.find(fits)
      if (found) return found
      await once(this, 'message')
    }
  }

  /** Publishes its next readings. */
  async sendTelemetry(): Promise<void> {
    this.report(this.#readings++)
    await this.flush()
  }

  /** A string is sent as it is. */
  send(topic: string, body: Json, retain = false): void {
    const text = typeof body === 'string' ? body : JSON.stringify(body)
    if (this.#client?.connected) this.#client.publish(topic, text, { qos: 0, retain }, () => {})
  }

  /** The firmware's own timer for a switch. Without a time, it is only stopped. */
  protected setTimer(name: string, ms?: number, onEnd = (): void => {}): void {
    this.#timers.get(name)?.()
    if (ms !== undefined) this.#timers.set(name, this.clock.after(ms, onEnd))
  }

  protected abstract habits(): FirmwareHabits
  /** Runs after each connection's SUBACK. */
  protected abstract greet(): void
  protected abstract handle(heard: Heard): void
  protected abstract report(step: number): void

  #take(heard: Heard): void {
    this.received.push(heard)
    if (!this.isDeaf) this.handle(heard)
    this.emit('message', heard)
  }
}

export function jsonIn(text: string): Json | undefined {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}
