import { SECOND } from '../common/clock.js'
import type { ErrorBody } from '../common/errors.js'
import { timeKey } from '../common/ids.js'
import type { Page, PageRequest } from '../common/paging.js'
import { shorten } from '../common/text.js'
import { isoTime } from '../common/time.js'
import { Change } from '../persistence/change.js'
import { listPage, type TimeRange, timeSpan } from '../persistence/listing.js'
import type { Runtime } from '../persistence/runtime.js'
import { jsonOf } from '../persistence/store.js'
import { purge } from '../persistence/sweep.js'

export { ANONYMOUS } from '../broker/port.js'

const PREFIX = 'audit/'
/** A flood of refusals must not become a flood of writes. */
const REFUSALS_A_SECOND = 100
const MAX_DEFERRED = 10_000
/** The refusals that say something about rights, and not just that a request was malformed. */
const AUDITED_CODES = ['unauthorized', 'forbidden', 'rate_limited', 'invalid_payload', 'last_admin', 'built_in_role']

export interface AuditEvent {
  actor: string
  action: string
  target: string
  /** Ids and names only: never a body, which could hold a secret. */
  details?: object | undefined
}

export interface AuditEntry extends AuditEvent {
  timestamp: string
  outcome: 'ok' | 'refused'
}

export type AuditFilter = Partial<Pick<AuditEntry, 'actor' | 'action' | 'target' | 'outcome'>> & TimeRange

/** Who did what, and who was refused. */
export class Audit {
  readonly #runtime: Runtime
  readonly #recentRefusals = new Map<string, number>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** Makes the entry part of the change that it is about. */
  stage(change: Change, { actor, action, target, details }: AuditEvent, outcome: AuditEntry['outcome'] = 'ok'): Change {
    const { ids, clock } = this.#runtime
    const entry: AuditEntry = {
      timestamp: isoTime(clock.now()),
      actor,
      action,
      target: shorten(target, 300),
      outcome,
      details,
    }
    return change.putJson(PREFIX + ids.next(), entry)
  }

  /** Never fails: during an outage the entry waits. */
  async record(event: AuditEvent, outcome?: AuditEntry['outcome']): Promise<void> {
    const { store, drops } = this.#runtime
    if (store.outage && store.backlog > MAX_DEFERRED)
      drops.record('audit_dropped', {}, 'Dropped an audit entry during an outage')
    else await store.commitOrDefer(this.stage(new Change(), event, outcome))
  }

  async refused(event: AuditEvent, { code, message, details }: ErrorBody): Promise<void> {
    const { clock, drops } = this.#runtime
    if (!AUDITED_CODES.includes(code)) return
    if (this.#recentRefusals.size === 0) clock.after(SECOND - 1, () => this.#recentRefusals.clear())
    const count = (this.#recentRefusals.get(event.actor) ?? 0) + 1
    this.#recentRefusals.set(event.actor, count)
    // What a schema says of a payload can quote a value, and that could be a secret.
    const cause = code === 'invalid_payload' ? { field: shorten(String(details?.field ?? ''), 300) } : { message }
    if (count <= REFUSALS_A_SECOND)
      return this.record({ ...event, details: { ...event.details, code, ...cause } }, 'refused')
    drops.record(
      'audit_dropped',
      { actor: event.actor },
      `Over ${REFUSALS_A_SECOND} refusals a second; the rest are only counted`,
    )
  }

  /** `action` also takes the part before the dot, such as `command`. */
  list(filter: AuditFilter, page: PageRequest): Promise<Page<AuditEntry>> {
    const { actor, action, target, outcome } = filter
    const fits = (entry: AuditEntry): boolean =>
      (actor ?? entry.actor) === entry.actor &&
      (target ?? entry.target) === entry.target &&
      (outcome ?? entry.outcome) === entry.outcome &&
      (action === undefined || action === entry.action || entry.action.startsWith(`${action}.`))
    const where = (actor ?? action ?? target ?? outcome) === undefined ? undefined : fits
    return listPage(this.#runtime.store, { span: timeSpan(PREFIX, filter), read: jsonOf<AuditEntry>, where }, page)
  }

  sweep(cutoff: number): Promise<void> {
    return purge(this.#runtime.store, { from: PREFIX, to: PREFIX + timeKey(cutoff) })
  }
}
