import type { BrokerPort } from '../../broker/port.js'
import { type Cancel, DAY, SECOND } from '../../common/clock.js'
import { isoTime } from '../../common/time.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'

const SAMPLE_MS = 10 * SECOND
const MOST_SAMPLES = DAY / SAMPLE_MS
const MOST_STEPS = 120
/** Another node's figures count for this long. */
const FRESH_MS = 2.5 * SAMPLE_MS

/** `received` and `sent` are messages a second. */
interface Sample {
  at: number
  received: number
  sent: number
  connections: number
}

export type TrafficStep = { time: string } & Omit<Sample, 'at'>

/** The messages and connections of all nodes over the last day. It is kept in memory, so it begins at this node's start. */
export class TrafficHistory {
  readonly #runtime: Runtime
  readonly #broker: BrokerPort
  readonly #samples: Sample[] = []
  readonly #others = new Map<string, Sample>()
  readonly #channel: FeedChannel<Omit<Sample, 'at'>>
  #cancel: Cancel | undefined

  constructor({ runtime, broker }: { runtime: Runtime; broker: BrokerPort }) {
    this.#runtime = runtime
    this.#broker = broker
    this.#channel = new FeedChannel(runtime, 'traffic', (sample, { from = '' }) => {
      this.#others.set(from, { ...sample, at: runtime.clock.now() })
    })
  }

  start(): void {
    this.#sampleLater()
  }

  stop(): void {
    this.#cancel?.()
  }

  /** Means over equal steps, oldest first. Each has the time of its last sample. */
  over(periodMs: number): TrafficStep[] {
    const now = this.#runtime.clock.now()
    const samples = this.#samples.filter(({ at }) => at > now - periodMs && at <= now)
    const stepMs = Math.ceil((now - (samples[0]?.at ?? now) + 1) / MOST_STEPS / SAMPLE_MS) * SAMPLE_MS
    const steps = new Map<number, Sample[]>()
    for (const sample of samples) {
      const index = Math.floor(sample.at / stepMs)
      if (!steps.get(index)?.push(sample)) steps.set(index, [sample])
    }
    return Array.from(steps.values(), (step) => {
      const mean = (field: keyof Sample): number =>
        Math.round((100 * step.reduce((sum, sample) => sum + sample[field], 0)) / step.length) / 100
      const time = isoTime(step.at(-1)?.at ?? now)
      return { time, received: mean('received'), sent: mean('sent'), connections: Math.round(mean('connections')) }
    })
  }

  #sampleLater(): void {
    const { clock } = this.#runtime
    const before = { ...this.#broker.load().messages, at: clock.now() }
    this.#cancel = clock.after(SAMPLE_MS, () => {
      const { messages, connections } = this.#broker.load()
      const at = clock.now()
      const seconds = Math.max(at - before.at, SAMPLE_MS) / SECOND
      const [received, sent] = [(messages.in - before.in) / seconds, (messages.out - before.out) / seconds]
      this.#channel.notify({ received, sent, connections })
      this.#keep({ at, received, sent, connections })
      this.#sampleLater()
    })
  }

  #keep(sum: Sample): void {
    for (const [node, other] of this.#others) {
      if (Math.abs(sum.at - other.at) > FRESH_MS) this.#others.delete(node)
      else for (const field of ['received', 'sent', 'connections'] as const) sum[field] += other[field]
    }
    // After the clock has been set back.
    while ((this.#samples.at(-1)?.at ?? -1) >= sum.at) this.#samples.pop()
    if (this.#samples.push(sum) > MOST_SAMPLES) this.#samples.shift()
  }
}
