import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox'
import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { Actor, Actors } from '../access/actors.js'
import type { Audit } from '../access/audit.js'
import type { CertificateAuthority } from '../access/certificates/authority.js'
import type { Devices } from '../access/devices.js'
import type { Logins, Proof } from '../access/logins.js'
import type { MqttGate } from '../access/mqtt-gate.js'
import type { Panels } from '../access/panels.js'
import type { Roles } from '../access/roles.js'
import type { Signer } from '../access/signer.js'
import type { LoginThrottle } from '../access/throttle.js'
import type { Users } from '../access/users.js'
import type { BrokerPort } from '../broker/port.js'
import type { Refusal } from '../common/errors.js'
import type { Signal } from '../common/signal.js'
import type { Runtime } from '../persistence/runtime.js'
import type { Actions } from '../router/actions/actions.js'
import type { Batches } from '../router/commands/batches.js'
import type { Command } from '../router/commands/command.js'
import type { Commands } from '../router/commands/commands.js'
import type { Followers } from '../router/commands/followers.js'
import type { History } from '../router/commands/history.js'
import type { Outcomes } from '../router/commands/outcomes.js'
import type { Queues } from '../router/commands/queues.js'
import type { RetryPolicies } from '../router/commands/retry-policies.js'
import type { DeviceViews } from '../router/devices/device-views.js'
import type { BiotShadows } from '../router/dialects/biot-shadows.js'
import type { Oversight } from '../router/governance/oversight.js'
import type { CommandSchemas } from '../router/governance/schemas.js'
import type { Reactions } from '../router/reactions/reactions.js'
import type { Measurements } from '../router/sessions/measurements.js'
import type { UsageSessions } from '../router/sessions/usage-sessions.js'
import type { Shadows } from '../router/shadows/shadows.js'
import type { Runner } from '../scheduler/runner.js'
import type { Schedules } from '../scheduler/schedules.js'

export type Api = FastifyInstance<Server, IncomingMessage, ServerResponse, FastifyBaseLogger, TypeBoxTypeProvider>

export type Scheme = 'mqtt' | 'mqtts' | 'http' | 'https'

/** What only the program around the server knows. */
export interface Host {
  /** Where other machines most likely reach each listener that is on. */
  urls(): Partial<Record<Scheme, string>>
  usesBuiltInCa: boolean
  isTrustedProxy(address: string): boolean
  /** A new admin token, for the key that is in the data folder. */
  recoverAdmin(recoveryKey: string): Promise<string>
}

/** What the routes call. */
export interface Services {
  host: Host
  runtime: Runtime
  actors: Actors
  authority: CertificateAuthority
  devices: Devices
  deviceViews: DeviceViews
  logins: Logins
  schedules: Schedules
  shadows: Shadows
  throttle: LoginThrottle
  users: Users
  gate: MqttGate
  commands: Commands
  batches: Batches
  history: History
  followers: Followers
  retryPolicies: RetryPolicies
  biotShadows: BiotShadows
  sessions: UsageSessions
  measurements: Measurements
  reactions: Reactions
  broker: BrokerPort
  queues: Queues
  runner: Runner
  panels: Panels
  outcomes: Outcomes
  actions: Actions
  audit: Audit
  roles: Roles
  schemas: CommandSchemas
  signer: Signer
  oversight: Oversight
  commandChanged: Signal<[Command, boolean?]>
  workspace: string
  /** For times that name none. */
  zone: string
}

/** Who gets as far as a route's handler. A sender is a user whose role may send anything at all. A route that does not say is for admins. */
export type Access = 'public' | 'user' | 'sender' | 'operator' | 'admin'

declare module 'fastify' {
  interface FastifyContextConfig {
    access?: Access
    /** Hands the body over unparsed. */
    rawBody?: boolean
    /** For routes whose errors have another form than the API's own. */
    errorBody?: (refusal: Refusal) => unknown
  }

  interface FastifyRequest {
    /** Set on every route that is not public. */
    actor: Actor
    proof: Proof | null
  }
}
