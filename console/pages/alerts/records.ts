import type { Condition, Json } from '../../client/records'

export interface Alert {
  alertId: string
  ruleId: string | null
  code: string
  subject: string | null
  deviceId: string | null
  status: 'firing' | 'acknowledged' | 'resolved'
  title: string
  message: string
  field: string | null
  count: number
  since: string
  startedAt: string
  lastAt: string
  acknowledgedBy: string | null
  acknowledgedAt: string | null
  resolvedAt: string | null
  resolution: string | null
}

export interface AlertRule {
  ruleId: string
  name: string
  deviceId?: string
  deviceIds?: string[]
  group?: string
  when: Partial<Condition> & { offline?: true; silent?: true }
  for: number
  clearWhen?: Condition
  repeat?: number
  channels?: string[]
  message?: string
  createdBy: string
  warning?: string
}

export interface Channel {
  name: string
  kind: string
  default: boolean
  server: string
  chatId?: string
  from?: string
  to?: string[]
  body?: Json
  hasToken: boolean
  hasHeaders: boolean
  hasCa: boolean
  failure: string | null
  /** Only in the reply that made it. */
  secret?: string
}

export interface Silence {
  silenceId: string
  deviceId: string | null
  group: string | null
  until: string
  createdBy: string
}
