import { type Feature, inOrder } from '../common/feature.js'
import { quote } from '../common/text.js'
import type { Locale } from '../router/guards/windows.js'
import type { Router } from '../router/router.js'
import { addresseeOf } from '../router/webhooks/addressee.js'
import type { Runtime } from '../runtime/runtime.js'
import { followPlace } from './follow-place.js'
import { Runner } from './runner.js'
import { ScheduleRecords } from './schedule-records.js'
import { Schedules } from './schedules.js'

/** Schedules and their runs. The `DueLoop` that sets them off serves all deadlines, and starts on its own. */
export interface Scheduler extends Feature {
  schedules: Schedules
  records: ScheduleRecords
  runner: Runner
}

export function createScheduler(runtime: Runtime, router: Router, locale: Locale): Scheduler {
  const { dialects, actions, guards, rateLimit, idempotency, webhookSender, serverAlerts } = router
  const records = new ScheduleRecords({ runtime, dialects })
  const runner = new Runner({ runtime, records, actions, guards, serverAlerts })
  const schedules = new Schedules({ runtime, records, actions, guards, runner, rateLimit, idempotency, locale })
  webhookSender.sources.push(async (id) => {
    const schedule = (await records.read(id))?.value
    if (!schedule || schedule.status === 'cancelled') return undefined
    return addresseeOf(schedule.action.webhook, `the schedule ${quote(schedule.name ?? id)}`)
  })
  return {
    schedules,
    records,
    runner,
    ...inOrder(records, runner, { start: () => followPlace(runtime, records, locale.place) }),
  }
}
