import type { AccessControl } from '../access/access.js'
import { createAccess } from '../access/access.js'
import type { DeviceEvents, Host, Services } from '../api/api.js'
import { Broker } from '../broker/broker.js'
import { Signal } from '../common/signal.js'
import type { Place } from '../common/sun.js'
import { hostZone } from '../common/zones.js'
import { Dialects } from '../router/dialects/dialects.js'
import { createRouter, type Router } from '../router/router.js'
import { Retention } from '../runtime/retention.js'
import type { Runtime } from '../runtime/runtime.js'
import { createScheduler, type Scheduler } from '../scheduler/scheduler.js'
import type { Settings } from './settings/schema.js'

export interface Assembly {
  runtime: Runtime
  dialects: Dialects
  access: AccessControl
  broker: Broker
  retention: Retention
  router: Router
  scheduler: Scheduler
  deviceEvents: DeviceEvents
  workspace: string
  zone: string
  place: Place | undefined
}

/** The one place where the parts of a server meet. Nothing is started here. */
export function assemble(
  runtime: Runtime,
  { workspace, sysIntervalSeconds, timezone, location: place, anonymousRole, consoleUrl }: Settings,
): Assembly {
  const zone = timezone ?? hostZone()
  const dialects = new Dialects(runtime)
  const access = createAccess(runtime, dialects, anonymousRole)
  const broker = new Broker({ runtime, gate: access.gate, sysIntervalSeconds })
  const retention = new Retention(runtime)
  retention.add((cutoff) => access.audit.sweep(cutoff))
  const router = createRouter({ runtime, access, broker, dialects, retention, zone, place, consoleUrl })
  const scheduler = createScheduler(runtime, router, { zone, place })
  return {
    runtime,
    dialects,
    access,
    broker,
    retention,
    router,
    scheduler,
    deviceEvents: new Signal(),
    workspace,
    zone,
    place,
  }
}

/** The parts as the API's routes call them. */
export function servicesOf({ access, router, scheduler, ...rest }: Assembly, host: Host): Services {
  return { ...access, ...router, ...scheduler, ...rest, scheduleRecords: scheduler.records, host }
}
