import type { Principals } from '../../access/principals.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { printable, shorten } from '../../common/text.js'
import { Change, retryOnConflict } from '../../persistence/change.js'
import type { Due } from '../../persistence/due-index.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import { isOpen, SERVER_CODES, type ServerCode } from './alert.js'
import type { AlertRecords } from './alert-records.js'
import type { Alerts } from './alerts.js'
import { LONGEST_MESSAGE } from './wording.js'

const REPORT_DUE = 'alert-report'
const MOST_IN_A_COMMIT = 500

export interface Cause {
  code: ServerCode
  /** What it is about, such as a command's or a schedule's id. */
  subject: string
  deviceId?: string | undefined
}

/** Something that the server has to tell, with no rule asking for it. */
export interface ServerAlert extends Cause {
  /** One that a person can act on. */
  message: string
  /** It is told even if its cause has an open alert. */
  isWorse?: boolean | undefined
}

interface Report extends ServerAlert {
  id: string
  at: number
  isOver: boolean
}

interface Parts {
  runtime: Runtime
  principals: Principals
  records: AlertRecords
  alerts: Alerts
}

export function causeOf({ code, subject, deviceId = '' }: Cause): string {
  return `${code}:${subject}:${deviceId}`
}

/**
 * The server's own alerts. The commit that meets the trouble stores only a report, which can lose no race, so that no
 * command or run ever fails for its alert. The due loop then makes the alert of that.
 */
export class ServerAlerts {
  readonly #parts: Parts
  readonly #reports: Table<Report>
  /** By cause, in the order of their commits. */
  readonly #waiting = new Map<string, Map<string, Report>>()
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
    this.#reports = new Table(parts.runtime, 'alert-report')
  }

  start(): Promise<void> {
    this.#reports.changed.listen((report, old) => {
      const cause = causeOf((report ?? old) as Report)
      const ofCause = this.#waiting.get(cause) ?? new Map<string, Report>()
      if (report) this.#waiting.set(cause, ofCause.set(report.id, report))
      else if (old && ofCause.delete(old.id) && ofCause.size === 0) this.#waiting.delete(cause)
    })
    this.#parts.runtime.due.handlers.set(REPORT_DUE, (entry) => this.#onDue(entry))
    return this.#reports.start()
  }

  /** If the change is stored, so is the alert. Repeats of one cause are one alert with a count. */
  raise(change: Change, alert: ServerAlert): Change {
    const { code, subject, deviceId } = alert
    const message = printable(shorten(alert.message, LONGEST_MESSAGE))
    this.#report(change, { ...alert, message }, false)
    return change.afterCommit(() => this.#parts.runtime.log.warn({ code, subject, deviceId }, message))
  }

  /** Resolves the cause's alert. If it has none, this stages nothing. */
  clear(change: Change, cause: Cause, message = 'It is over'): Change {
    if (this.isRaised(cause)) this.#report(change, { ...cause, message }, true)
    return change
  }

  isRaised(given: Cause): boolean {
    const cause = causeOf(given)
    const last = [...(this.#waiting.get(cause)?.values() ?? [])].at(-1)
    return last ? !last.isOver : isOpen(this.#parts.records.latest.get(cause))
  }

  #report(change: Change, alert: ServerAlert, isOver: boolean): void {
    const { ids, clock, due } = this.#parts.runtime
    const report = { ...alert, id: ids.next(), at: clock.now(), isOver }
    this.#reports.stageNew(change, report.id, report)
    due.add(change, dueOf(report))
  }

  async #onDue(entry: Due): Promise<void> {
    const { store, due, nodes } = this.#parts.runtime
    await nodes.appliedHere()
    if (nodes.refusal) return
    const report = this.#reports.get(entry.id)
    if (!report) return store.commit(due.remove(new Change(), entry))
    await this.#mutex.run(causeOf(report), async () => {
      while (this.#reports.get(entry.id)) await retryOnConflict(() => this.#takeFirst(causeOf(report)))
    })
  }

  /** Takes the cause's oldest report, and those behind it that say the same. */
  async #takeFirst(cause: string): Promise<void> {
    const { runtime, principals, alerts } = this.#parts
    const reports: Report[] = []
    for (const report of this.#waiting.get(cause)?.values() ?? []) {
      if (report.isOver !== (reports[0] ?? report).isOver || reports.length === MOST_IN_A_COMMIT) break
      reports.push(report)
    }
    const [first, last] = [reports[0], reports.at(-1)]
    if (!first || !last) return
    const { code, subject, deviceId, message } = last
    const change = new Change()
    for (const report of reports) this.#reports.stage(runtime.due.remove(change, dueOf(report)), report.id, undefined)
    const deviceUid = principals.device(deviceId ?? '')?.uid
    const matter = { cause, code, title: SERVER_CODES[code], subject, deviceId, deviceUid, message, since: first.at }
    if (last.isOver) alerts.resolve(change, cause, message)
    else alerts.fire(change, matter, { times: reports.length, isWorse: reports.some(({ isWorse }) => isWorse) })
    await runtime.store.commit(change)
  }
}

function dueOf({ id, at }: Report): Due {
  return { at, kind: REPORT_DUE, id }
}
