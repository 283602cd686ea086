import { covers, overlap } from '../../common/topics.js'
import type { BridgeTopic } from './bridge.js'

export type Way = 'in' | 'out'

/** One of a bridge's topics, in one direction. */
interface Rule {
  /** Where the messages come from, and where they end up. */
  source: string
  destination: string
  qos: BridgeTopic['qos']
  strip: string
  add: string
}

/** Mosquitto's meaning of filters and prefixes, in one direction: the source's prefix gives way to the other side's. */
export class TopicMap {
  readonly rules: Rule[]

  constructor(topics: BridgeTopic[], way: Way) {
    this.rules = topics
      .filter(({ direction }) => direction === way || direction === 'both')
      .map(({ filter, qos, localPrefix, remotePrefix }) => {
        const [strip, add] = way === 'out' ? [localPrefix, remotePrefix] : [remotePrefix, localPrefix]
        const source = strip + filter
        return { source, destination: add + filter, qos, strip, add }
      })
  }

  /** The filters to subscribe to at the source, each with its highest QoS. */
  get filters(): Map<string, BridgeTopic['qos']> {
    return new Map(this.rules.toSorted((a, b) => a.qos - b.qos).map(({ source, qos }) => [source, qos]))
  }

  /** The topic's name on the other side, by the first rule that matches. */
  map(topic: string): string | undefined {
    const rule = this.rules.find(({ source }) => covers([source], topic))
    if (!rule) return undefined
    // `a/#` matches `a` too, which is shorter than the prefix `a/`.
    return topic.startsWith(rule.strip) ? rule.add + topic.slice(rule.strip.length) : rule.add.replace(/\/$/, '')
  }

  /** Whether `next` would pick up any of the messages that this one delivers. */
  feeds(next: TopicMap): boolean {
    return this.rules.some(({ destination }) => next.rules.some(({ source }) => overlap(destination, source)))
  }
}
