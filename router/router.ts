import type { AccessControl } from '../access/access.js'
import type { BrokerPort } from '../broker/port.js'
import { type Feature, inOrder } from '../common/feature.js'
import type { Place } from '../common/sun.js'
import { quote } from '../common/text.js'
import type { Retention } from '../runtime/retention.js'
import type { Runtime } from '../runtime/runtime.js'
import { Actions } from './actions/actions.js'
import { Troubles } from './actions/troubles.js'
import { type AlertServices, createAlertServices } from './alerts/services.js'
import { type CommandServices, createCommandServices } from './commands/services.js'
import type { DescribedDevices } from './described/described-devices.js'
import { createReach } from './described/reach.js'
import { createDescribedServices, type DescribedServices } from './described/services.js'
import { Activity } from './devices/activity.js'
import { DeviceMessages } from './devices/device-messages.js'
import { DeviceState } from './devices/device-state.js'
import { DeviceViews } from './devices/device-views.js'
import type { Dialects } from './dialects/dialects.js'
import { Guards } from './guards/guards.js'
import { Presence } from './presence/presence.js'
import { Reactions } from './reactions/reactions.js'
import { Triggers } from './reactions/triggers.js'
import { TelemetryIntake } from './readings/telemetry-intake.js'
import { Responses } from './responses.js'
import { Shadows } from './shadows/shadows.js'
import { Outages } from './telemetry/outages.js'
import { TelemetryHistory } from './telemetry/telemetry-history.js'
import { Watches } from './watches/watches.js'
import { addresseeOf } from './webhooks/addressee.js'
import { Deliveries } from './webhooks/deliveries.js'
import { Receivers } from './webhooks/receivers.js'
import { WebhookSender } from './webhooks/sender.js'

interface Parts {
  runtime: Runtime
  access: AccessControl
  broker: BrokerPort
  dialects: Dialects
  retention: Retention
  /** For times that name none. */
  zone: string
  /** For the sun's times. */
  place: Place | undefined
  /** For the links in alerts. */
  consoleUrl: string | undefined
}

/** What topics mean. */
export interface Router extends CommandServices, DescribedServices, AlertServices {
  described: DescribedDevices
  dialects: Dialects
  presence: Presence
  shadows: Shadows
  activity: Activity
  state: DeviceState
  messages: DeviceMessages
  responses: Responses
  deviceViews: DeviceViews
  telemetryHistory: TelemetryHistory
  outages: Outages
  actions: Actions
  guards: Guards
  watches: Watches
  reactions: Reactions
  deliveries: Deliveries
  receivers: Receivers
  webhookSender: WebhookSender
  troubles: Troubles
  /** The plugin that has the router intercept its topics. */
  attach(host: { start(...features: Feature[]): Promise<void> }): Promise<void>
}

export function createRouter(parts: Parts): Router {
  const { runtime, broker, dialects, retention } = parts
  const { principals, actors, gate, audit } = parts.access
  const reach = createReach(parts)
  const { described, availability, carriers } = reach
  const presence = new Presence({ runtime, broker, described, availability })
  const activity = new Activity({ runtime, broker, principals, gate })
  const responses = new Responses({ runtime, broker, gate, audit, dialects, activity })
  const shadows = new Shadows({ runtime, broker, responses })
  const outages = new Outages({ runtime, broker, principals, presence, availability, activity })
  const telemetryHistory = new TelemetryHistory({ ...parts, principals, shadows, activity, outages })
  const state = new DeviceState({ runtime, principals, shadows, activity, telemetryHistory })
  const intake = new TelemetryIntake({ ...parts, principals, activity, state })
  const deviceViews = new DeviceViews({ dialects, principals, shadows, presence, activity, state })
  const messages = new DeviceMessages({ runtime, broker, principals, activity })

  const deliveries = new Deliveries(runtime)
  const receivers = new Receivers(runtime.store)
  const webhookSender = new WebhookSender(runtime, deliveries, receivers)
  const watches = new Watches({ runtime, broker, principals, presence, availability, activity, state })
  const watching = { principals, described, state, watches }
  const [alertServices, alerting] = createAlertServices({ ...parts, ...watching, deliveries, webhookSender })
  const { serverAlerts } = alertServices

  const aboutDevices = { shadows, state, messages, presence, serverAlerts }
  const { start, stop, ...commandServices } = createCommandServices({ ...parts, ...aboutDevices, ...reach })
  const { queues, idempotency } = commandServices

  const [describedServices, describing] = createDescribedServices({
    ...parts,
    ...reach,
    ...commandServices,
    activity,
    state,
    intake,
  })

  const actions = new Actions({ ...parts, ...parts.access, ...commandServices, deliveries, state, activity })
  const guards = new Guards({ ...parts, principals, state, serverAlerts })
  const reactions = new Reactions({ runtime, principals, actions, guards, dialects, idempotency })
  const triggers = new Triggers({
    ...parts,
    ...describedServices,
    actors,
    audit,
    principals,
    queues,
    actions,
    reactions,
    guards,
    watches,
    intake,
    activity,
    serverAlerts,
  })
  webhookSender.sources.push((id) => {
    const reaction = reactions.table.get(id)
    return reaction && addresseeOf(reaction.action.webhook, `the reaction ${quote(reaction.name)}`)
  })
  const troubles = new Troubles({ runtime, principals, actions, deliveries, receivers, serverAlerts })
  commandServices.commandEnding.listen((change, command) => troubles.noteEnd(change, command))
  for (const keeper of [deliveries, receivers, troubles]) retention.add((cutoff) => keeper.sweep(cutoff))
  retention.add(() => triggers.sweep())
  retention.add(() => telemetryHistory.sweep())
  const devices = inOrder(presence, outages, shadows, activity, telemetryHistory, state, intake, deviceViews)

  return {
    ...{ ...commandServices, ...describedServices, ...alertServices, described },
    ...{ dialects, presence, shadows, activity, messages, responses, deviceViews, actions, reactions },
    ...{ state, telemetryHistory, outages, deliveries, receivers, webhookSender, troubles, guards, watches },
    attach: (host) =>
      host.start(
        described,
        availability,
        carriers,
        devices,
        alerting,
        { start, stop },
        describing,
        reactions,
        webhookSender,
        triggers,
        watches,
      ),
  }
}
