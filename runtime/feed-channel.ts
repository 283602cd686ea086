import { Signal } from '../common/signal.js'
import type { Change } from '../persistence/change.js'
import type { Audience, EventHandler, Nodes, Origin } from './nodes.js'

/** One kind of event in the feed. Events travel as JSON, and what came before the first listener is not kept. */
export class FeedChannel<Event> {
  readonly #nodes: Nodes
  readonly #kind: string
  readonly #heard = new Signal<[Event, Origin]>()

  /** Other nodes wait for what `handler` returns. */
  constructor({ nodes }: { nodes: Nodes }, kind: string, handler?: EventHandler<Event>) {
    this.#nodes = nodes
    this.#kind = kind
    nodes.on(kind, (event: Event, origin) => {
      this.#heard.emit(event, origin)
      return handler?.(event, origin)
    })
  }

  listen(listener: (event: Event, origin: Origin) => void): () => void {
    return this.#heard.listen(listener)
  }

  /** Listeners on this node and on the others hear it if, and only if, the change is stored. */
  publish(change: Change, event: Event, to?: Audience): Change {
    this.post(change, event, to)
    return change.afterCommit(() => this.#heard.emit(event, { from: undefined, position: change.position }))
  }

  /** Like `publish`, for the other nodes alone. */
  post(change: Change, event: Event, to?: Audience): void {
    this.#nodes.post(change, this.#kind, event, to)
  }

  /** Tells the other nodes of something that is not stored. In an outage it is lost. */
  notify(event: Event, to?: Audience): void {
    this.#nodes.notify(this.#kind, event, to)
  }

  /** For what changes often: tells them what `read` gives, if anything, a moment later or at the next barrier. */
  notifySoon(about: string, read: () => Event | undefined): void {
    this.#nodes.notifySoon(this.#kind, about, read)
  }
}
