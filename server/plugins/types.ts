import type { Aedes } from 'aedes'
import type { FastifyInstance } from 'fastify'

declare module 'aedes' {
  interface Client {
    /** A role's name. Set it in `authenticate` to let in a name that Signalbox does not know, with that role's MQTT rights. */
    role?: unknown
  }
}

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Who gets as far as the route's handler. A route that does not say is for admins. */
    access?: 'public' | 'user' | 'sender' | 'operator' | 'admin'
  }
}

// These types are written out, so that the package's declarations promise nothing of the server's own.

export type Json = null | boolean | number | string | Json[] | JsonObject
export interface JsonObject {
  [key: string]: Json
}

/** Runs once, before any listener opens. The function that it may return is called when the server stops. */
// biome-ignore lint/suspicious/noConfusingVoidType: a plugin with nothing to stop returns nothing
export type Plugin = (host: PluginHost) => Promise<StopPlugin | void> | StopPlugin | void
export type StopPlugin = () => unknown

export interface PluginHost {
  /** Hosts the topic tree. */
  aedes: Aedes
  /** Its routes are under /plugins. They are for admins, unless their `config.access` names others. */
  http: FastifyInstance
  /** Call it before the plugin returns. */
  addDialect(dialect: Dialect): void
  addDialect(dialect: TextDialect | DescribedDialect): void
  log: PluginLog
}

/** Writes to the server's log, with the plugin's name. */
export type PluginLog = Record<'debug' | 'info' | 'warn' | 'error', LogMethod>
export interface LogMethod {
  (message: string): void
  (fields: object, message?: string): void
}

/** What a dialect is told of a command. */
export interface DialectCommand {
  commandId: string
  deviceId: string
  type: string
  payload: JsonObject
  /** Such as `sent`, `delivered`, `acknowledged` or `executing`. */
  status: string
}

export interface Answer {
  kind: 'acknowledged' | 'progressed' | 'succeeded' | 'failed'
  /** The device's own word for it. */
  status?: string | undefined
  data?: Json | undefined
  /** For the kind `failed`. */
  failure?: { code?: 'device_error' | 'rejected'; message: string } | undefined
}

/** An answer, and which command it is for. */
export interface Reply {
  answer: Answer
  commandId?: string | undefined
  /** For an answer without an id: picks from the device's open commands that have been sent, oldest first. */
  pick?(candidates: DialectCommand[]): DialectCommand | undefined
}

/** How one kind of firmware talks. In a filter, the first `+` stands for the device's id. */
export interface Dialect {
  name: string
  /** What a device may use beside its shadows. */
  topics(id: string): { publish: string[]; subscribe: string[] }
  commandFilter: string
  answerFilters: string[]
  telemetryFilter?: string

  commandTopic(deviceId: string, type: string): string
  /** `now` is in epoch milliseconds. Throw to refuse the command. */
  encode(command: DialectCommand, now: number): JsonObject
  /**
   * `undefined` for a message that is no answer. What it throws shows in the device's `problems`. `correlated` is the
   * command that the message's MQTT 5 Correlation Data names, which a reply with no `commandId` is then for.
   */
  decode(topic: string, body: Json, correlated?: string): Reply | undefined

  /** The Response Topic of a command to an MQTT 5 device. Without it, that is the only answer topic, if there is one. */
  resultTopic?(deviceId: string, type: string, commandId: string): string
  /** The keys that a payload may not have, if `encode` spreads it among the dialect's own. */
  reservedKeys?(type: string): readonly string[] | undefined
  /** Throw to refuse a type that has no form in this dialect. */
  checkType?(type: string): void
  /** The type to record for a message on a command topic that was not made here. */
  typeOf?(topic: string, payload: JsonObject): Json | undefined
  /** Devices subscribe to their own answer topics, and must never be sent their answers. */
  answersLoop?: boolean
  /** How long a resumed MQTT session must have been connected before its old subscriptions count. */
  resumeDelayMs?: number
}

/** A dialect whose commands and answers are not JSON. */
export interface TextDialect extends Omit<Dialect, 'encode' | 'decode'> {
  payloads: 'text'
  encode(command: DialectCommand, now: number): string
  decode(topic: string, text: string, correlated?: string): Reply | undefined
}

/** A dialect whose devices take `set`, and need no login of their own. */
export interface DescribedDialect {
  name: string
  /** With it, each of its devices has a `topic`. */
  exampleTopic?: string
  /** The same fields as a `custom` device has. Throw to refuse the device. */
  describe(device: { id: string; topic: string }): DeviceDescription
}

export interface DeviceDescription {
  controls?: Record<
    string,
    { type: 'switch' | 'number' | 'choice' | 'text' | 'button'; commandTopic: string } & JsonObject
  >
  readings?: Record<string, JsonObject>
  availability?: ({ topic: string } & JsonObject)[]
  availabilityMode?: 'all' | 'any' | 'latest'
}
