import type { TopicLists } from '../../access/principals.js'

/** How one platform's firmware talks. In a filter, the first `+` stands for the device's id. */
export interface Dialect {
  name: string
  /** What a device may use beside its shadows. */
  topics(id: string): TopicLists
  commandFilter: string
  telemetryFilter: string
}

export function deviceIdIn(topic: string, filter: string): string {
  return topic.split('/')[filter.split('/').indexOf('+')] ?? ''
}
