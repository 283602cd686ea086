import { MINUTE, SECOND } from '../../common/clock.js'
import { Closed } from '../../common/shapes.js'
import { type Static, Type } from '../../common/typebox.js'
import type { Status } from './command.js'

/** How late a turn may be and still be made up for. Downtime earns no burst. */
const CATCH_UP_MS = SECOND

export const RolloutPlan = Closed({
  maxInFlight: Type.Optional(Type.Integer({ minimum: 1 })),
  perMinute: Type.Optional(Type.Number({ minimum: 0.001, maximum: 1_000_000 })),
  abort: Type.Optional(
    Closed({
      failedPercent: Type.Number({ exclusiveMinimum: 0, maximum: 100 }),
      minEnded: Type.Optional(Type.Integer({ minimum: 1 })),
    }),
  ),
})
export type RolloutPlan = Static<typeof RolloutPlan>

/** Why the rollout must stop, if it must. A cancellation says nothing of the command, so it does not count. */
export function abortCause({ abort }: RolloutPlan, counts: Partial<Record<Status, number>>): string | undefined {
  const failures = (counts.failed ?? 0) + (counts.expired ?? 0)
  const ended = failures + (counts.completed ?? 0)
  if (!abort || ended < (abort.minEnded ?? 1) || 100 * failures < abort.failedPercent * ended) return undefined
  return `The rollout was aborted: ${failures} of ${ended} failed or expired, and the limit is ${abort.failedPercent}%`
}

/** How many turns the pace allows now, and when the next is due once some of them are taken. */
export function paceOf(
  { perMinute }: RolloutPlan,
  nextTurnAt: number,
  now: number,
): { allowed: number; nextAfter(taken: number): number } {
  const interval = perMinute ? MINUTE / perMinute : 0
  const from = now - nextTurnAt > CATCH_UP_MS ? now : nextTurnAt
  const due = interval === 0 ? Number.POSITIVE_INFINITY : Math.floor((now - from) / interval) + 1
  return { allowed: now < from ? 0 : due, nextAfter: (taken) => (interval === 0 ? 0 : from + taken * interval) }
}
