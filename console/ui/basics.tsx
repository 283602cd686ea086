import { signal } from '@preact/signals'
import type { ComponentChildren, VNode } from 'preact'
import { isObject } from '../client/records'
import { back } from '../client/route'
import type { Loaded } from '../client/use-load'
import { TIME_UNITS } from './words'

const TONES: Record<string, string[]> = {
  good: ['online', 'connected', 'live', 'completed', 'confirmed', 'active', 'ran', 'ok'],
  bad: ['failed', 'failing', 'refused', 'interrupted', 'aborted', 'overdue'],
  warn: ['awaiting_approval', 'expired', 'missed', 'paused', 'connecting', 'unconfirmed'],
  busy: [
    'pending',
    'queued',
    'sent',
    'delivered',
    'acknowledged',
    'executing',
    'starting',
    'stopping',
    'running',
    'timed',
  ],
}
const DEEPEST_NAME = 3

const now = signal(Date.now())
setInterval(() => {
  now.value = Date.now()
}, 10_000)

export interface Parent {
  children?: ComponentChildren
}

/** The class that gives a status its colour. */
export function toneOf(status: string): string {
  return Object.keys(TONES).find((each) => TONES[each]?.includes(status)) ?? 'quiet'
}

export function Badge({ status }: { status: string }): VNode {
  return <span class={`badge ${toneOf(status)}`}>{status.replaceAll('_', ' ')}</span>
}

export function fullTime(at: string, timeZone?: string): string {
  return new Date(at).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium', timeZone })
}

/** For the runs of a schedule, where the day of the week matters. */
export function timeWithDay(at: string, timeZone: string): string {
  return `${new Date(at).toLocaleDateString(undefined, { weekday: 'short', timeZone })} ${fullTime(at, timeZone)}`
}

export function Time({ at, otherwise = '–' }: { at: string | null | undefined; otherwise?: string }): VNode {
  if (!at) return <span class="muted">{otherwise}</span>
  const seconds = (Date.parse(at) - Math.max(now.value, Date.now())) / 1000
  const [unit, size] = TIME_UNITS.find(([, each]) => Math.abs(seconds) >= each) ?? []
  const near = seconds > 1 ? 'within a minute' : 'just now'
  return (
    <time dateTime={at} title={fullTime(at)}>
      {unit && size ? new Intl.RelativeTimeFormat('en').format(Math.round(seconds / size), unit) : near}
    </time>
  )
}

export function JsonView({ value }: { value: unknown }): VNode {
  return <pre>{JSON.stringify(value ?? null, null, 2)}</pre>
}

export function Card({ title, actions, children }: Parent & { title?: string; actions?: ComponentChildren }): VNode {
  return (
    <section class="card">
      {(title || actions) && (
        <header>
          <h2>{title}</h2>
          <div class="actions">{actions}</div>
        </header>
      )}
      {children}
    </section>
  )
}

export function Heading({
  title,
  note,
  isExpanded,
  children,
}: Parent & { title: string; note?: ComponentChildren; isExpanded?: boolean }): VNode {
  document.title = `${title} · Signalbox`
  return (
    <header class="heading">
      {isExpanded && (
        <button type="button" class="back" aria-label="Back" onClick={back}>
          ←
        </button>
      )}
      <div>
        <h1>{title}</h1>
        {note && <div class="note">{note}</div>}
      </div>
      <div class="actions">{children}</div>
    </header>
  )
}

export function Facts({ rows }: { rows: [string, ComponentChildren][] }): VNode {
  return (
    <dl class="facts">
      {rows.map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  )
}

export function rowsOf(object: object, stem = '', depth = 0): [string, string][] {
  return Object.entries(object).flatMap(([name, value]): [string, string][] =>
    isObject(value) && Object.keys(value).length > 0 && depth < DEEPEST_NAME
      ? rowsOf(value, `${stem}${name}.`, depth + 1)
      : [[stem + name, typeof value === 'string' ? value : JSON.stringify(value)]],
  )
}

/** Any object as a plain list of fields, the nested ones with dotted names. */
export function Fields({ of }: { of: object }): VNode {
  return <Facts rows={rowsOf(of)} />
}

export function Empty({ children }: Parent): VNode {
  return <p class="empty">{children}</p>
}

export function Problem({ children }: Parent): VNode {
  return (
    <p class="problem" role="alert">
      {children}
    </p>
  )
}

/** What the server has taken, but expects not to work. In a list it goes below a name. */
export function Warning({ of: { warning }, isBrief }: { of: { warning?: string }; isBrief?: boolean }): VNode | null {
  if (!warning) return null
  return isBrief ? <small class="below warn">{warning}</small> : <p class="notice">{warning}</p>
}

/** The loading and error states of anything that comes from the server. */
export function Await<Body>({
  loaded,
  children,
}: {
  loaded: Loaded<Body>
  children: (body: Body) => ComponentChildren
}): VNode {
  if (loaded.body !== undefined) return <>{children(loaded.body)}</>
  if (loaded.error) return <Problem>{loaded.error.message}</Problem>
  return (
    <p class="empty loading" role="status">
      Loading…
    </p>
  )
}
