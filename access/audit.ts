import { SECOND } from '../common/clock.js'
import type { ErrorBody } from '../common/errors.js'
import { timeKey } from '../common/ids.js'
import type { Page, PageRequest } from '../common/paging.js'
import { shorten } from '../common/text.js'
import { isoTime } from '../common/time.js'
import { Change } from '../persistence/change.js'
import { FacetIndex, type Filing, pageOfIds } from '../persistence/facet-index.js'
import { lastLevel, listPage, type TimeRange, timeSpan } from '../persistence/listing.js'
import type { Migration } from '../persistence/migrations.js'
import { jsonOf } from '../persistence/store.js'
import { purge } from '../persistence/sweep.js'
import type { Runtime } from '../runtime/runtime.js'

export { ANONYMOUS } from '../broker/port.js'

export const AUDIT = 'audit/'
const BY_KIND = new FacetIndex('audit-by-kind')
const BY_TARGET = new FacetIndex('audit-by-target')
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
    const id = ids.next()
    // It must be new, so that a commit which is tried again after an outage is not counted twice.
    return index(change.putJson(AUDIT + id, entry, 0), entry, id, 'first')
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
  async list(filter: AuditFilter, page: PageRequest): Promise<Page<AuditEntry>> {
    const { store } = this.#runtime
    const { actor, action, target, outcome, startTime, endTime } = filter
    if ((actor ?? action ?? target ?? outcome) === undefined) {
      const all = (startTime ?? endTime) === undefined ? await BY_KIND.find(store, []) : undefined
      const total = all?.reduce((sum, { count }) => sum + count, 0)
      return listPage(store, { span: timeSpan(AUDIT, filter), read: jsonOf<AuditEntry>, total }, page)
    }
    const fits = (found = ''): boolean => action === undefined || found === action || found.startsWith(`${action}.`)
    const lists =
      target === undefined
        ? await BY_KIND.find(store, [actor, outcome], (facets) => fits(facets[2]))
        : await BY_TARGET.find(store, [target, actor, outcome], (facets) => fits(facets[3]))
    const { ids, total } = await pageOfIds(store, { lists, startTime, endTime }, page)
    const records = await Promise.all(ids.map((id) => store.getJson<AuditEntry>(AUDIT + id)))
    return { items: records.flatMap((record) => record?.value ?? []), total }
  }

  /** The newest refusal of each actor for these actions, newest first, so that one actor's flood hides nobody else. */
  async latestRefusals(
    { actions, startTime, limit }: { actions: string[]; startTime: number; limit: number },
    isShown: (actor: string) => boolean,
  ): Promise<AuditEntry[]> {
    const { store } = this.#runtime
    const fits = ([actor = '', , action = '']: string[]): boolean => actions.includes(action) && isShown(actor)
    const lists = await BY_KIND.find(store, [undefined, 'refused'], fits)
    const ids: string[] = []
    for (const { prefix } of lists) {
      const newest = { ...timeSpan(prefix, { startTime }), limit: 1, reverse: true, keysOnly: true }
      for (const { key } of await store.list(newest)) ids.push(lastLevel(key))
    }
    const wanted = ids.sort().reverse().slice(0, limit)
    const records = await Promise.all(wanted.map((id) => store.getJson<AuditEntry>(AUDIT + id)))
    return records.flatMap((record) => record?.value ?? [])
  }

  sweep(cutoff: number): Promise<void> {
    return purge(this.#runtime.store, { from: AUDIT, to: AUDIT + timeKey(cutoff) }, (change, entry) => {
      // With its version, since two nodes that swept it would both count it down.
      change.remove(entry.key, entry.version)
      index(change, jsonOf(entry), lastLevel(entry.key), 'out')
    })
  }
}

function index(change: Change, { actor, outcome, action, target }: AuditEntry, id: string, filing: Filing): Change {
  BY_KIND.stage(change, [actor, outcome, action], id, filing)
  BY_TARGET.stage(change, [target, actor, outcome, action], id, filing)
  return change
}

/** Format 1 has no index of the audit log. */
export const indexAudit: Migration = {
  name: 'index-audit',
  toFormat: 2,
  prefix: AUDIT,
  convert(change, page) {
    for (const entry of page) index(change, jsonOf(entry), lastLevel(entry.key), 'in')
  },
}
