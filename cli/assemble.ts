import { Actors } from '../access/actors.js'
import { CertificateAuthority } from '../access/certificates/authority.js'
import { Devices } from '../access/devices.js'
import { Logins } from '../access/logins.js'
import { MqttGate } from '../access/mqtt-gate.js'
import { Principals } from '../access/principals.js'
import { Roles } from '../access/roles.js'
import { LoginThrottle } from '../access/throttle.js'
import { Users } from '../access/users.js'
import type { Services } from '../api/api.js'
import { Broker } from '../broker/broker.js'
import { hostZone } from '../common/zones.js'
import type { Runtime } from '../persistence/runtime.js'
import { Actions } from '../router/actions/actions.js'
import { Activity } from '../router/devices/activity.js'
import { DeviceState } from '../router/devices/device-state.js'
import { DeviceViews } from '../router/devices/device-views.js'
import { Dialects } from '../router/dialects/dialects.js'
import { Presence } from '../router/presence/presence.js'
import { Shadows } from '../router/shadows/shadows.js'
import { DueLoop } from '../scheduler/due-loop.js'
import { NeoRequests } from '../scheduler/neo-requests.js'
import { Runner } from '../scheduler/runner.js'
import { ScheduleRecords } from '../scheduler/schedule-records.js'
import { Schedules } from '../scheduler/schedules.js'
import type { Settings } from './settings/schema.js'

/** Constructors do nothing; `start` loads and listens. */
export interface Feature {
  start(): void | Promise<void>
  stop?(): void | Promise<void>
}

export interface Assembly {
  services: Services
  broker: Broker
  /** In the order of starting. */
  features: Feature[]
}

/** The one place where the parts of a server meet. */
export function assemble(runtime: Runtime, settings: Settings): Assembly {
  const zone = settings.timezone ?? hostZone()
  const dialects = new Dialects(settings.workspace)

  const principals = new Principals(runtime)
  const roles = new Roles()
  const authority = new CertificateAuthority(runtime)
  const throttle = new LoginThrottle(runtime)
  const logins = new Logins({ runtime, principals, throttle })
  const actors = new Actors({ principals, roles, dialectTopics: (device) => dialects.of(device).topics(device.name) })
  const users = new Users({ runtime, principals, roles })
  const devices = new Devices({ runtime, principals, authority, dialectNames: dialects.all.map(({ name }) => name) })
  const gate = new MqttGate({ runtime, principals, actors, logins, throttle })

  const broker = new Broker({ runtime, gate })

  const presence = new Presence({ runtime, broker })
  const shadows = new Shadows({ runtime, broker })
  const activity = new Activity({ runtime, principals, presence, gate })
  const state = new DeviceState({ runtime, broker, principals, dialects, shadows, activity })
  const deviceViews = new DeviceViews({ presence, activity, state })
  const actions = new Actions({ broker })

  const records = new ScheduleRecords(runtime)
  const schedules = new Schedules({ runtime, records, actions, zone })
  const runner = new Runner({ runtime, records, actors, actions })
  const neoRequests = new NeoRequests({ runtime, broker, actors, dialects, schedules, records, zone })

  return {
    services: { runtime, actors, authority, devices, deviceViews, logins, schedules, shadows, throttle, users },
    broker,
    features: [
      ...[principals, authority, logins, gate],
      ...[presence, shadows, activity, state],
      ...[records, runner, neoRequests],
      // Last, since they announce what a crash left undone, and all the others must hear of it.
      ...[broker, new DueLoop(runtime)],
    ],
  }
}
