/** Every error code that a client can meet, with its HTTP status. */
const STATUS_BY_CODE = {
  invalid_json: 400,
  invalid_request: 400,
  invalid_time: 400,
  invalid_topic: 400,
  invalid_schedule: 400,
  invalid_certificate: 400,
  invalid_payload: 400,
  invalid_schema: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  unknown_device: 404,
  unknown_user: 404,
  unknown_schedule: 404,
  unknown_command: 404,
  unknown_batch: 404,
  unknown_bridge: 404,
  unknown_panel: 404,
  unknown_role: 404,
  unknown_reaction: 404,
  unknown_session: 404,
  empty_group: 404,
  unknown_shadow: 404,
  unknown_template: 404,
  unknown_access_key: 404,
  unknown_client: 404,
  unknown_alert: 404,
  unknown_alert_rule: 404,
  unknown_channel: 404,
  unknown_silence: 404,
  already_exists: 409,
  conflict: 409,
  last_admin: 409,
  schedule_ended: 409,
  command_ended: 409,
  batch_ended: 409,
  not_awaiting_approval: 409,
  built_in_role: 409,
  dialect_not_loaded: 409,
  too_large: 413,
  unsupported_encoding: 415,
  rate_limited: 429,
  too_many_commands: 429,
  too_many_connections: 429,
  too_many_sessions: 429,
  internal_error: 500,
  store_unavailable: 503,
  backup_failed: 507,
} as const

export type ErrorCode = keyof typeof STATUS_BY_CODE

/** A refusal whose message is written for the client that caused it. */
export class Refusal extends Error {
  readonly code: ErrorCode
  readonly details: Record<string, unknown> | undefined

  constructor(code: ErrorCode, message: string, details?: Record<string, unknown>) {
    super(message)
    this.code = code
    this.details = details
  }

  get status(): number {
    return STATUS_BY_CODE[this.code]
  }

  toJSON(): ErrorBody {
    return { code: this.code, message: this.message, details: this.details }
  }
}

export interface ErrorBody {
  code: string
  message: string
  details?: Record<string, unknown>
}

/** A fault that the operator can mend. It is shown as one line, with no stack trace. */
export class SetupError extends Error {}

export function isRefusal(error: unknown, code?: ErrorCode): error is Refusal {
  return error instanceof Refusal && (code === undefined || error.code === code)
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** The `code` of a system error, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code
}
