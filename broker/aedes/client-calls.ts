import type { Client, PublishPacket, Subscription } from 'aedes'
import { quote } from '../../common/text.js'
import { filterFault } from '../../common/topics.js'
import type { Message } from '../port.js'
import type { SubscriptionRequest } from '../wire/client-packets.js'
import type { Hooks } from './hooks.js'
import { messageOfPacket } from './packets.js'

/** What a plugin can have a connected client's session do. */
export interface ClientActions {
  session: { subscriptions: { keys(): Iterable<string> } }
  sendDirect(message: Message): Promise<void>
  emptyQueue(): Promise<void>
  subscriber: {
    subscribe(requests: SubscriptionRequest[], reply: () => void): Promise<void>
    unsubscribe(filters: string[]): Promise<unknown>
  }
}

type Done = (error?: Error) => void
type Self = { conn: { calls: ClientCalls } }
type Asked = Subscription | string
type AskedList = Asked | Asked[] | { subscriptions?: Asked[]; unsubscriptions?: Asked[] }

/** Aedes's own would write to the socket in MQTT 3.1.1, past the session's queue and its order. */
const METHODS = {
  publish(this: Self, packet: PublishPacket, done?: Done): void {
    const copy = { ...packet }
    this.conn.calls.add((active) => active.sendDirect(messageOfPacket(copy)), done)
  },

  subscribe(this: Self, asked: AskedList, done?: Done): void {
    this.conn.calls.add(({ subscriber }) => subscriber.subscribe(requestsOf(asked), () => {}), done)
  },

  unsubscribe(this: Self, asked: AskedList, done?: Done): void {
    this.conn.calls.add(({ subscriber }) => subscriber.unsubscribe(requestsOf(asked).map(({ filter }) => filter)), done)
  },

  emptyOutgoingQueue(this: Self, done?: Done): void {
    this.conn.calls.add((active) => active.emptyQueue(), done)
  },
}

/** A plugin's calls of one client's methods. Those before its CONNACK, as in the event `client`, wait for that. */
export class ClientCalls {
  readonly #hooks: Hooks
  #active: ClientActions | undefined
  #waiting: (() => void)[] | undefined
  #isClosed = false

  constructor(client: Client, hooks: Hooks) {
    this.#hooks = hooks
    Object.assign(client, METHODS)
  }

  add(task: (active: ClientActions) => Promise<unknown>, done: Done | undefined): void {
    const finish = (error?: Error): void => {
      if (done) this.#hooks.shield('callback', () => done(error))
      else if (error && !this.#isClosed) this.#hooks.reportFault('call of a client', error)
    }
    const attempt = async (): Promise<unknown> => {
      if (!this.#active || this.#isClosed) throw new Error('connection closed')
      return task(this.#active)
    }
    const run = (): void => void attempt().then(() => finish(), finish)
    if (this.#active || this.#isClosed) run()
    else this.#waiting = [...(this.#waiting ?? []), run]
  }

  open(active: ClientActions): void {
    this.#active = active
    for (const run of this.#waiting?.splice(0) ?? []) run()
  }

  close(): void {
    this.#isClosed = true
    for (const run of this.#waiting?.splice(0) ?? []) run()
  }
}

/** In any of the forms that Aedes takes. */
function requestsOf(given: AskedList): SubscriptionRequest[] {
  const { subscriptions, unsubscriptions } = given as { subscriptions?: Asked[]; unsubscriptions?: Asked[] }
  return [subscriptions ?? unsubscriptions ?? (given as Asked | Asked[])].flat().map((each) => {
    const { topic, qos = 0, nl, rap, rh = 0 } = typeof each === 'string' ? ({ topic: each } as Subscription) : each
    const fault = typeof topic === 'string' ? filterFault(topic) : 'the topic is not a string'
    if (fault || ![0, 1, 2].includes(qos))
      throw new TypeError(`That is no subscription: ${fault ?? `its qos is ${quote(qos)}`}`)
    return { filter: topic, qos, noLocal: nl || undefined, retainAsPublished: rap || undefined, retainHandling: rh }
  })
}
