import type { AccessControl } from '../../access/access.js'
import type { BrokerPort } from '../../broker/port.js'
import { type Feature, inOrder } from '../../common/feature.js'
import { Pacer } from '../../common/pacer.js'
import { Signal } from '../../common/signal.js'
import { LatestValues } from '../../runtime/latest-values.js'
import type { Retention } from '../../runtime/retention.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ServerAlerts } from '../alerts/server-alerts.js'
import type { Reach } from '../described/reach.js'
import type { DeviceMessages } from '../devices/device-messages.js'
import type { DeviceState } from '../devices/device-state.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Presence } from '../presence/presence.js'
import type { Shadows } from '../shadows/shadows.js'
import { BatchRecords } from './batch-records.js'
import { Batches } from './batches.js'
import type { Command } from './command.js'
import { CommandRecords } from './command-records.js'
import { Commands } from './commands.js'
import { CommandDecisions } from './decisions.js'
import { announceEnd } from './end-notices.js'
import { FollowUpWatch } from './follow-up-watch.js'
import { Followers } from './followers.js'
import { History } from './history.js'
import { HoldUps } from './hold-ups.js'
import { Idempotency } from './idempotency.js'
import { MqttAudit } from './mqtt-audit.js'
import { Outcomes } from './outcomes.js'
import { CommandPublisher } from './publisher.js'
import { Queues } from './queues.js'
import { RetryPolicies } from './retry-policies.js'
import { Rollouts } from './rollouts.js'
import { RateLimit } from './rules/rate-limit.js'
import { CommandSchemas } from './rules/schemas.js'

const WAKES_PER_TURN = 100

interface Parts extends Reach {
  runtime: Runtime
  access: AccessControl
  broker: BrokerPort
  dialects: Dialects
  retention: Retention
  shadows: Shadows
  presence: Presence
  state: DeviceState
  messages: DeviceMessages
  serverAlerts: ServerAlerts
  zone: string
}

export interface CommandServices {
  commands: Commands
  batches: Batches
  decisions: CommandDecisions
  queues: Queues
  history: History
  outcomes: Outcomes
  followers: Followers
  retryPolicies: RetryPolicies
  schemas: CommandSchemas
  rateLimit: RateLimit
  idempotency: Idempotency
  /** Fires with each state that a command gets into here, and with those that other nodes tell of, marked as such. */
  commandChanged: Signal<[Command, boolean?]>
  commandEnding: CommandRecords['ending']
  /** Fires with the id of a device that fetches its commands, when those on offer to it have changed. */
  offersChanged: Signal<[string]>
}

export function createCommandServices(parts: Parts): CommandServices & Feature {
  const { runtime, broker, retention, presence } = parts
  const { principals, actors, devices, signer, gate, audit } = parts.access
  const records = new CommandRecords(runtime)
  records.ending.listen((change, command) => announceEnd(broker, change, command))
  const changed = new Signal<[Command, boolean?]>()
  const publisher = new CommandPublisher({ ...parts, principals, signer })
  const lastSent = new LatestValues<number>(runtime, 'last-sent')
  const offersChanged = new Signal<[string]>()
  const waking = { changed, offersChanged, pacer: new Pacer(WAKES_PER_TURN) }
  const queues = new Queues({ ...parts, ...waking, actors, principals, publisher, lastSent, records })
  const retryPolicies = new RetryPolicies(runtime)
  const idempotency = new Idempotency(runtime)
  const schemas = new CommandSchemas(runtime)
  const rateLimit = new RateLimit(runtime)
  const rules = { schemas, rateLimit, retryPolicies }
  const commands = new Commands({ ...parts, ...rules, principals, publisher, audit, queues, idempotency, records })
  const batchRecords = new BatchRecords(runtime.store)
  const rollouts = new Rollouts({ runtime, records, batchRecords, queues, audit, changed })
  const holdUps = new HoldUps({ runtime, records, presence })
  const batching = { batchRecords, rollouts, holdUps }
  const batches = new Batches({ ...batching, runtime, devices, commands, idempotency, rateLimit, audit })
  const decisions = new CommandDecisions({
    runtime,
    principals,
    gate,
    audit,
    commands,
    queues,
    rateLimit,
    changed,
    presence,
  })
  const mqttAudit = new MqttAudit({ ...parts, principals, audit })
  const history = new History({ runtime, queues, batches, records })
  const outcomes = new Outcomes({ runtime, history })
  const followers = new Followers({ runtime, changed, queues, records })
  const followUps = new FollowUpWatch({ ...parts, principals, records, queues, changed })
  for (const keeper of [records, batchRecords]) retention.add((cutoff) => keeper.sweep(cutoff))
  return {
    ...{ ...rules, commands, batches, decisions, queues, history, outcomes, followers, idempotency },
    ...{ commandChanged: changed, commandEnding: records.ending, offersChanged },
    ...inOrder(
      queues,
      retryPolicies,
      idempotency,
      schemas,
      commands,
      decisions,
      rollouts,
      mqttAudit,
      followers,
      followUps,
    ),
  }
}
