import type { BrokerPort } from '../../broker/port.js'
import { jsonBytes } from '../../common/json.js'
import { isoTime } from '../../common/time.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'

/** Something that the server has to tell, with no rule asking for it. */
export interface ServerAlert {
  code: 'follow_up_overdue' | 'guard_unknown'
  /** What it is about, such as a command's or a schedule's id. */
  subject: string
  deviceId?: string | undefined
  /** One that a person can act on. */
  message: string
}

/** Publishes and logs the alert, if the change is stored. */
export function raiseAlert(
  { runtime, broker }: { runtime: Runtime; broker: BrokerPort },
  change: Change,
  { code, subject, deviceId, message }: ServerAlert,
): void {
  const { ids, clock, log } = runtime
  const alert = {
    ...{ alertId: `alr_${ids.next()}`, ruleId: null, code, subject, deviceId: deviceId ?? null },
    ...{ status: 'firing', message, startedAt: isoTime(clock.now()) },
  }
  // A reaction to it that sent a command could raise the next.
  broker.stage(change, { topic: '$signalbox/alerts/firing', payload: jsonBytes(alert), qos: 1, followsReaction: true })
  change.afterCommit(() => log.warn({ code, subject, deviceId }, message))
}
