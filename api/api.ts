import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox'
import type { FastifyBaseLogger, FastifyInstance, FastifyRequest } from 'fastify'
import type { AccessControl } from '../access/access.js'
import type { Actor } from '../access/actors.js'
import type { Proof } from '../access/logins.js'
import type { BrokerPort } from '../broker/port.js'
import type { Refusal } from '../common/errors.js'
import type { Feature } from '../common/feature.js'
import type { Signal } from '../common/signal.js'
import type { Router } from '../router/router.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Scheduler } from '../scheduler/scheduler.js'

export type Api = FastifyInstance<Server, IncomingMessage, ServerResponse, FastifyBaseLogger, TypeBoxTypeProvider>

export const PLUGIN_PREFIX = '/plugins'

export type Scheme = 'mqtt' | 'mqtts' | 'http' | 'https'

/** What only the program around the server knows. */
export interface Host {
  /** Where other machines most likely reach each listener that is on. */
  urls(): Partial<Record<Scheme, string>>
  /** The API of this very node, where `urls` may give a name that several share. */
  ownUrl(): string | undefined
  usesBuiltInCa: boolean
  isTrustedProxy(address: string): boolean
  /** Absent where a node has no files. */
  upkeep?: {
    backups: { state: { last?: { createdAt: string } } }
    disks: { measure(): Promise<{ use: string; freeBytes: number }[]> }
  }
  /** A new admin token, for the key that is in the data folder. */
  recoverAdmin(recoveryKey: string): Promise<string>
}

/** A platform's part in the live event `changes`: an item of some kind, for those who see the device. */
export type DeviceEvents = Signal<[kind: string, item: unknown, deviceId: string]>

/** What the routes call. */
export interface Services
  extends Omit<AccessControl, keyof Feature>,
    Omit<Router, 'attach'>,
    Pick<Scheduler, 'schedules' | 'runner'> {
  scheduleRecords: Scheduler['records']
  host: Host
  runtime: Runtime
  broker: BrokerPort
  deviceEvents: DeviceEvents
  workspace: string
  /** For times that name none. */
  zone: string
}

/** Who gets as far as a route's handler. A sender is a user whose role may send anything at all. A route that does not say is for admins. */
export type Access = (typeof ACCESS_LEVELS)[number]
export const ACCESS_LEVELS = ['public', 'user', 'sender', 'operator', 'admin'] as const

/** A credential other than a bearer token, which a platform adds. Both methods reject with a refusal for a bad one. */
export interface RequestLogin {
  isUsedBy(request: FastifyRequest): boolean
  /** All that can be checked before the body is read. */
  screen(request: FastifyRequest): Promise<unknown>
  prove(request: FastifyRequest): Promise<Proof>
}

declare module 'fastify' {
  interface FastifyInstance {
    requestLogins: Map<string, RequestLogin>
  }

  interface FastifyContextConfig {
    access?: Access
    /** The names of the `requestLogins` that the route takes beside a bearer token. */
    logins?: readonly string[]
    /** The route's name in the audit log, and the field of its reply that has the id of what it made. */
    audit?: { action: string; idField?: string; refusalsOnly?: boolean }
    /** Served by a node that is cut off from its cluster, and so may not know of a revocation. */
    whileCutOff?: boolean
    /** It does nothing but by a commit, so a node need not ask Redis first whether it is still in step. */
    onlyCommits?: boolean
    /** Hands the body over unparsed. */
    rawBody?: boolean
    /** For routes whose errors have another form than the API's own. */
    errorBody?: (refusal: Refusal) => unknown
    errorHeaders?: (refusal: Refusal) => Record<string, string>
  }

  interface FastifyRequest {
    /** Set on every route that is not public. */
    actor: Actor
    proof: Proof | null
  }
}
