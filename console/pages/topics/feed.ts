import { signal } from '@preact/signals'
import { accessToken, me } from '../../client/api'
import { SERVER_URL } from '../../client/server-url'
import type { Order, Outgoing, Report } from './feed-protocol'
import { TopicTree } from './tree'

const REDRAW_MS = 250
const RETRY_MS = 2000
/** `#` leaves out the topics that start with `$`. */
const EVERYTHING = ['#', '$SYS/#', '$aws/#', '$signalbox/#']

/** The filters that cover what the user's role may receive. */
export function ownFilters(): string[] {
  const { name = '', role } = me.value ?? {}
  const grants = [role?.mqtt.subscribe, role?.mqtt.fallback?.subscribe]
  const filters = grants.flatMap((grant) => (grant === true ? EVERYTHING : (grant ?? [])))
  const usable = filters.filter((filter) => !filter.includes('%c') && !(filter.includes('%u') && /[+#/]/.test(name)))
  return [...new Set(usable.map((filter) => filter.replace(/(?<=^|\/)%u(?=\/|$)/g, () => name)))]
}

/** An MQTT connection with the user's own rights, and the tree of what it has heard. */
export class Feed {
  readonly tree = new TopicTree()
  readonly status = signal<'connecting' | 'live' | 'refused'>('connecting')
  /** Why the last connection ended. */
  readonly cause = signal<string | undefined>(undefined)
  readonly isPaused = signal(false)
  readonly #filters: string[]
  readonly #publishing = new Map<number, (error?: string) => void>()
  #worker: Worker | undefined
  #timer: number | undefined
  #published = 0
  #isStopped = false

  constructor(filters: string[]) {
    this.#filters = filters
  }

  start(): void {
    accessToken().then(
      (password) => this.#isStopped || this.#connect(password),
      (error: Error) => this.#retry(error.message),
    )
  }

  stop(): void {
    this.#isStopped = true
    this.#hangUp()
  }

  publish(message: Outgoing): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.status.value === 'connecting') throw new Error('The connection to the broker is down')
      const id = ++this.#published
      this.#publishing.set(id, (error) => (error ? reject(new Error(error)) : resolve()))
      this.#order({ kind: 'publish', id, message })
    })
  }

  #connect(password: string): void {
    this.#worker = new Worker(new URL('./feed-worker.ts', import.meta.url), { type: 'module' })
    this.#worker.onmessage = ({ data }) => this.#hear(data)
    this.#worker.onerror = () => this.#retry('A part of the console could not be loaded. Reload the page')
    const url = `${SERVER_URL.replace(/^http/, 'ws')}/mqtt`
    this.#order({ kind: 'connect', url, username: me.value?.name ?? '', password, filters: this.#filters })
  }

  #order(order: Order): void {
    this.#worker?.postMessage(order)
  }

  #hear(report: Report): void {
    if (report.kind === 'closed') this.#retry(report.cause)
    else if (report.kind === 'published') {
      this.#publishing.get(report.id)?.(report.error)
      this.#publishing.delete(report.id)
    } else if (report.kind === 'subscribed') {
      this.status.value = report.granted === 0 && this.#filters.length > 0 ? 'refused' : 'live'
      this.cause.value = undefined
      // Those that are still retained come again.
      this.tree.forgetRetained(this.tree.root)
      this.#takeIn(REDRAW_MS / 5)
    } else {
      this.tree.isFull ||= report.isOverflowing
      this.tree.add(report.news)
      this.#takeIn(report.hasMore ? 0 : REDRAW_MS)
    }
  }

  /** The page asks when it is ready, so a slow or hidden one is never sent more than it can draw. */
  #takeIn(ms: number): void {
    this.#timer = window.setTimeout(
      () => (this.isPaused.value ? this.#takeIn(REDRAW_MS) : this.#order({ kind: 'take' })),
      ms,
    )
  }

  #hangUp(): void {
    if (this.#worker) this.#worker.onmessage = null
    this.#worker?.terminate()
    clearTimeout(this.#timer)
    for (const settle of this.#publishing.values()) settle('The connection ended before the broker had answered')
    this.#publishing.clear()
  }

  #retry(cause: string | undefined): void {
    this.#hangUp()
    this.status.value = 'connecting'
    this.cause.value = cause
    if (!this.#isStopped) this.#timer = window.setTimeout(() => this.start(), RETRY_MS)
  }
}
