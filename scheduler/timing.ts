import { type Static, Type } from 'typebox'
import { Closed, WrittenTime } from '../common/shapes.js'
import { isoTime, readTime } from '../common/time.js'
import { readZone } from '../common/zones.js'

export const DEFAULT_GRACE_SECONDS = 3600

export const TimingInput = Closed({
  time: WrittenTime,
  timezone: Type.Optional(Type.String({ description: "An IANA name. The default is the server's" })),
  graceSeconds: Type.Optional(Type.Number({ minimum: 0, maximum: 1e9, description: 'How late a run may be' })),
})

/** When a schedule runs. */
export interface Timing {
  time: string
  timezone: string
  graceSeconds: number
}

export function readTiming(input: Static<typeof TimingInput>, serverZone: string): Timing {
  const timezone = input.timezone === undefined ? serverZone : readZone(input.timezone)
  const time = isoTime(readTime(input.time, timezone, 'schedule.time'))
  return { time, timezone, graceSeconds: input.graceSeconds ?? DEFAULT_GRACE_SECONDS }
}
