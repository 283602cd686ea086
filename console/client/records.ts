/* The API's records, as far as the console reads them. */

export type Json = null | boolean | number | string | Json[] | JsonObject
export interface JsonObject {
  [key: string]: Json
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export interface Failure {
  code: string
  message: string
}

export interface Scope {
  devices?: string[] | undefined
  deviceGroups?: string[] | undefined
}

export interface Rule extends Scope {
  allowed: boolean
  fields?: string[] | undefined
  maxValue?: Record<string, number> | undefined
  requireFor?: boolean | undefined
  requireApproval?: boolean
  approvers?: string[] | undefined
}

export interface Role {
  name: string
  builtIn: boolean
  commands: Record<string, Rule>
  see?: Scope | true | undefined
  mqtt: TopicRules & { broadFilters?: boolean; fallback?: TopicRules }
  warning?: string
}

export interface TopicRules {
  publish: string[] | true
  subscribe: string[] | true
  deny?: string[]
}

export interface Me {
  name: string
  role: Role
  server: {
    workspace: string
    dialects: string[]
    /** Those whose devices have controls, and no login of their own. */
    describedDialects?: Record<string, { needsTopic: boolean }>
    timezone: string
    urls: Record<string, string | undefined>
    usesBuiltInCa: boolean
  }
}

export type Scalar = string | number | boolean

export interface ReadingInfo {
  label?: string | undefined
  unit?: string | undefined
  category?: 'config' | 'diagnostic' | undefined
}

export interface Control extends ReadingInfo {
  type: 'switch' | 'number' | 'choice' | 'text' | 'button'
  commandTopic: string
  payload?: Json
  stateTopic?: string
  field?: string
  on?: Scalar
  off?: Scalar
  min?: number
  max?: number
  step?: number
  options?: Scalar[]
  /** By option, what the device reports once it has taken it. */
  states?: Record<string, Scalar | null>
}

export interface Availability {
  topic: string
  field?: string
  online: Scalar
  offline: Scalar
}

/** What a device of ready-made firmware can do. */
export interface Description {
  topic: string | null
  model: string | null
  controls: Record<string, Control>
  readings: Record<string, ReadingInfo & { topic?: string; field?: string }>
  unsupported: { name: string; reason: string }[]
}

export interface Discovered extends Description {
  key: string
  dialect: string
  name: string | null
  deviceId: string | null
}

export interface Device extends Partial<Description> {
  carrier?: string | null
  availability?: Availability[]
  availabilityMode?: 'all' | 'any' | 'latest'
  /** What a user has changed of the description. */
  overrides?: { controls?: JsonObject; readings?: JsonObject }
  id: string
  name: string | null
  dialect: string
  groups: string[]
  topics: { publish: string[]; subscribe: string[] }
  dialectTopics: { publish: string[]; subscribe: string[] }
  minCommandIntervalMs: number
  completeOn: string
  signCommands: boolean
  certificate: { fingerprint: string } | null
  /** That of its dialect, as a filter. */
  telemetryTopic: string | null
  telemetryTopics: (string | { topic: string; as: string })[]
  timeField: string | null
  createdAt: string
  online: boolean
  lastSeenAt: string | null
  state: JsonObject
  /** As the device announced them, so nothing in them can be relied on. */
  operations: JsonObject[]
  problems: (Failure & { timestamp: string; count: number })[]
  token?: string
}

export interface Command {
  commandId: string
  deviceId: string
  type: string
  status: string
  payload: JsonObject
  options: JsonObject & {
    timeout: number
    completeWithin: number
    expireAfter: number | null
    completeOn: 'result' | 'ack' | 'delivery'
    priority: string
  }
  metadata: JsonObject
  timestamp: string
  attempts: number
  createdBy: string
  response: Json
  failure: Failure | null
  timeline: { status: string; timestamp: string; note?: string }[]
  approvers?: string[]
  followUpId?: string
  follows?: string
  dueAt?: string | null
  overdue?: boolean
  supersededBy?: string
  batchId?: string
  scheduleId?: string
  reactionId?: string
}

export interface Rollout {
  maxInFlight?: number | undefined
  perMinute?: number | undefined
  abort?: { failedPercent: number; minEnded?: number | undefined } | undefined
}

export interface Batch {
  batchId: string
  type: string
  createdAt: string
  createdBy: string
  total: number
  rejected: number
  counts: Record<string, number>
  state: string
  note?: string
  rollout?: Rollout
  awaitingTurn?: number
  holdUp?: { message: string; commands: { commandId: string; deviceId: string; cause: string; until: string | null }[] }
}

export interface Action {
  /** The server never shows the headers, and a secret only as it makes one. */
  webhook?: { url: string; hasHeaders?: boolean; headers?: Record<string, string>; secret?: string; body?: Json }
  publish?: { topic: string; payload: Json; template?: boolean; qos?: number; retain?: boolean }
  command?: {
    deviceId?: string
    deviceIds?: string[]
    group?: string
    type: string
    payload?: JsonObject
    options?: JsonObject
    template?: boolean
    rollout?: Rollout | undefined
  }
}

export interface Condition {
  field?: string
  operator: string
  value: Json
}

export interface Guard extends Partial<Condition> {
  deviceId?: string
  maxAge?: number
  ifUnknown?: string
  between?: string[]
}

export interface Timing {
  time?: string
  recurring?: string
  cron?: string
  sun?: string
  offset?: number
  days?: string[]
  location?: string
  timezone: string
  endAfter?: number
  graceSeconds?: number
}

/** Why a schedule or a reaction is not doing its job. */
export interface Trouble {
  timestamp: string
  message: string
  commandId?: string
}

export interface Schedule extends Action {
  scheduleId: string
  name: string | null
  status: string
  schedule: Timing
  onlyIf?: Guard[]
  /** The time that recurs, where summer time moved the first run away from it. */
  wallTime?: string
  warning?: string
  nextRunAt: string | null
  lastRunAt: string | null
  runCount: number
  trouble: Trouble | null
  createdBy: string
}

export interface Reaction extends Action {
  reactionId: string
  name: string
  status: string
  when: {
    topic?: string
    deviceId?: string
    group?: string
    condition?: Condition
    offline?: boolean
    online?: boolean
    for?: number
  }
  onlyIf?: Guard[]
  lastSkip: { timestamp: string; reason: string } | null
  cooldown: number
  warning?: string
  fireCount: number
  trouble: Trouble | null
  lastFiredAt: string | null
  lastFailure: (Failure & { timestamp: string }) | null
  createdBy: string
}

export interface UsageSession {
  sessionId: string
  deviceId: string
  usageName: string
  status: string
  measurementIntervalMs: number
  data: JsonObject
  stopReason: string | null
  startedAt: string
  stoppedAt: string | null
  createdBy: string
}

export interface Measurement {
  timestamp: string
  data: Json
}

export interface Panel {
  panelId: string
  title: string
  url: string
  origin: string
  placement: 'main' | 'device' | 'command' | 'usage-session'
}

export type CommandSchema = JsonObject & { type: string }
