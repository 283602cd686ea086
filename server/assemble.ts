import { Actors } from '../access/actors.js'
import { Audit } from '../access/audit.js'
import { CertificateAuthority } from '../access/certificates/authority.js'
import { Devices } from '../access/devices.js'
import { Logins } from '../access/logins.js'
import { MqttGate } from '../access/mqtt-gate.js'
import { Panels } from '../access/panels.js'
import { Principals } from '../access/principals.js'
import { Roles } from '../access/roles.js'
import { Signer } from '../access/signer.js'
import { LoginThrottle } from '../access/throttle.js'
import { Users } from '../access/users.js'
import type { Services } from '../api/api.js'
import { Broker } from '../broker/broker.js'
import { Signal } from '../common/signal.js'
import { hostZone } from '../common/zones.js'
import { Notes } from '../persistence/notes.js'
import { Retention } from '../persistence/retention.js'
import type { Runtime } from '../persistence/runtime.js'
import { Actions } from '../router/actions/actions.js'
import { Batches } from '../router/commands/batches.js'
import type { Command } from '../router/commands/command.js'
import { CommandRecords } from '../router/commands/command-records.js'
import { Commands } from '../router/commands/commands.js'
import { Courier } from '../router/commands/courier.js'
import { Followers } from '../router/commands/followers.js'
import { History } from '../router/commands/history.js'
import { Idempotency } from '../router/commands/idempotency.js'
import { Outcomes } from '../router/commands/outcomes.js'
import { Queues } from '../router/commands/queues.js'
import { RetryPolicies } from '../router/commands/retry-policies.js'
import { Activity } from '../router/devices/activity.js'
import { DeviceMessages } from '../router/devices/device-messages.js'
import { DeviceState } from '../router/devices/device-state.js'
import { DeviceViews } from '../router/devices/device-views.js'
import { BiotShadows } from '../router/dialects/biot-shadows.js'
import { Dialects } from '../router/dialects/dialects.js'
import { NeoServices } from '../router/dialects/neo-services.js'
import { MqttAudit } from '../router/governance/mqtt-audit.js'
import { Oversight } from '../router/governance/oversight.js'
import { RateLimit } from '../router/governance/rate-limit.js'
import { CommandSchemas } from '../router/governance/schemas.js'
import { Presence } from '../router/presence/presence.js'
import { Reactions } from '../router/reactions/reactions.js'
import { Triggers } from '../router/reactions/triggers.js'
import { Measurements } from '../router/sessions/measurements.js'
import { UsageSessions } from '../router/sessions/usage-sessions.js'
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
  services: Omit<Services, 'host'>
  broker: Broker
  /** In the order of starting. */
  features: Feature[]
}

/** The one place where the parts of a server meet. */
export function assemble(runtime: Runtime, settings: Settings): Assembly {
  const zone = settings.timezone ?? hostZone()
  const dialects = new Dialects(settings.workspace)

  const principals = new Principals(runtime)
  const roles = new Roles({ runtime, principals })
  const audit = new Audit(runtime)
  const signer = new Signer(runtime)
  const authority = new CertificateAuthority(runtime)
  const throttle = new LoginThrottle(runtime)
  const panels = new Panels(runtime)
  const logins = new Logins({ runtime, panels, principals, throttle })
  const actors = new Actors({ principals, roles, dialectTopics: (device) => dialects.of(device).topics(device.name) })
  const users = new Users({ runtime, principals, roles })
  const devices = new Devices({ runtime, principals, authority, dialectNames: dialects.all.map(({ name }) => name) })
  const gate = new MqttGate({ runtime, principals, actors, roles, audit, logins, throttle })

  const broker = new Broker({ runtime, gate })

  const presence = new Presence({ runtime, broker })
  const shadows = new Shadows({ runtime, broker })
  const activity = new Activity({ runtime, principals, presence, gate })
  const state = new DeviceState({ runtime, broker, principals, dialects, shadows, activity })
  const deviceViews = new DeviceViews({ dialects, principals, shadows, presence, activity, state })
  const messages = new DeviceMessages({ runtime, broker, principals, activity })
  const neoServices = new NeoServices({ runtime, broker, principals, presence, activity, messages })
  const biotShadows = new BiotShadows({ runtime, broker, principals, shadows })
  const sessions = new UsageSessions({ runtime, principals, devices, biotShadows, messages })
  const measurements = new Measurements({ runtime, messages, sessions })

  const commandRecords = new CommandRecords(runtime)
  const changed = new Signal<[Command, boolean?]>()
  const courier = new Courier({ runtime, broker, principals, dialects, biotShadows, signer })
  const lastSent = new Notes<number>(runtime, 'last-sent')
  const queues = new Queues({
    runtime,
    actors,
    broker,
    principals,
    dialects,
    messages,
    shadows,
    state,
    courier,
    lastSent,
    changed,
    records: commandRecords,
  })
  const retryPolicies = new RetryPolicies(runtime)
  const idempotency = new Idempotency(runtime)
  const schemas = new CommandSchemas(runtime)
  const rateLimit = new RateLimit(runtime)
  const commands = new Commands({
    runtime,
    principals,
    courier,
    schemas,
    rateLimit,
    audit,
    queues,
    retryPolicies,
    idempotency,
    zone,
    records: commandRecords,
  })
  const batches = new Batches({ runtime, devices, commands, idempotency, rateLimit, audit })
  const oversight = new Oversight({ principals, gate, audit, commands, queues })
  const mqttAudit = new MqttAudit({ broker, principals, dialects, audit })
  const history = new History({ runtime, queues, batches, records: commandRecords })
  const outcomes = new Outcomes({ runtime, history })
  const followers = new Followers({ clock: runtime.clock, changed, queues, records: commandRecords })
  const retention = new Retention(runtime)

  const actions = new Actions({ broker, principals, actors, dialects, commands, batches, rateLimit, audit })
  const reactions = new Reactions({ runtime, actions, dialects })
  const triggers = new Triggers({ runtime, actors, broker, principals, dialects, queues, actions, reactions })
  for (const keeper of [commandRecords, batches, measurements, triggers, audit])
    retention.add((cutoff) => keeper.sweep(cutoff))

  const records = new ScheduleRecords({ runtime, dialects })
  const runner = new Runner({ runtime, records, actions })
  const schedules = new Schedules({ runtime, records, actions, runner, rateLimit, zone })
  const neoRequests = new NeoRequests({ runtime, audit, broker, actors, dialects, schedules, records, zone })

  const { cluster } = runtime
  // A biot device is told of a stop by the node that it is connected to.
  cluster?.mirror('shadow', shadows.updated, ([thing, name]) => name !== undefined && biotShadows.remind(thing))
  cluster?.mirror('usage-session', sessions.changed)
  cluster?.mirror('measurement', measurements.added)
  cluster?.mirror('schedule', records.changed)

  return {
    services: {
      runtime,
      actors,
      authority,
      devices,
      deviceViews,
      logins,
      schedules,
      shadows,
      throttle,
      users,
      gate,
      commands,
      batches,
      history,
      followers,
      retryPolicies,
      biotShadows,
      sessions,
      measurements,
      reactions,
      actions,
      audit,
      roles,
      schemas,
      signer,
      oversight,
      commandChanged: changed,
      broker,
      queues,
      runner,
      panels,
      outcomes,
      zone,
      workspace: settings.workspace,
    },
    broker,
    features: [
      ...[principals, roles, authority, signer, panels, logins, gate],
      ...[presence, shadows, activity, state, deviceViews, neoServices, biotShadows, sessions, measurements],
      ...[
        queues,
        retryPolicies,
        idempotency,
        schemas,
        commands,
        oversight,
        mqttAudit,
        followers,
        retention,
        reactions,
        triggers,
      ],
      ...[records, runner, neoRequests],
      // Last, since they announce what a crash left undone, and all the others must hear of it.
      ...[broker, new DueLoop(runtime)],
    ],
  }
}
