import type { Signal } from '../../common/signal.js'
import { SmallMap } from '../../common/small-map.js'
import { quote } from '../../common/text.js'
import { isShared, sharedFilterOf } from '../../common/topics.js'
import { Change, lazyChange } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ClientAdapter } from '../aedes/adapter.js'
import type { AedesHost } from '../aedes/host.js'
import { askAboutFilter } from '../aedes/questions.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { ConnectionInfo, Gate } from '../port.js'
import type { Session } from '../sessions/session.js'
import type { Sessions } from '../sessions/sessions.js'
import { maySubscribe, type Subscriptions, weightOfFilter } from '../sessions/subscriptions.js'
import type { Subscription, SubscriptionRequest } from '../wire/client-packets.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'
import type { ConnectedClient } from './connected-clients.js'

export interface SubscriberParts {
  runtime: Runtime
  gate: Gate
  host: AedesHost
  dispatcher: Dispatcher
  sessions: Sessions
  subscriptions: Subscriptions
  subscribed: Signal<[Change, ConnectionInfo, string[]]>
  unsubscribed: Signal<[Change, ConnectionInfo, string[]]>
}

/** The client's session. */
export interface SubscriberOwner {
  readonly client: ConnectedClient
  readonly line: { readonly adapter: ClientAdapter }
  onSubscribed(granted: SubscriptionRequest[]): void
}

/** The subscription as it is granted, or why it is not. */
type Decision = SubscriptionRequest | Verdict

interface Answer {
  asked: SubscriptionRequest
  decision: Decision
}

/** Makes and ends one client's subscriptions, whether it asks for that or a plugin does for it. */
export class Subscriber {
  readonly #parts: SubscriberParts
  readonly #owner: SubscriberOwner
  /** What the SUBSCRIBE under way has been granted. It is stored before it takes effect. */
  #granted: SubscriptionRequest[] | undefined
  #last: Promise<unknown> | undefined
  #isStopped = false

  constructor(parts: SubscriberParts, owner: SubscriberOwner) {
    this.#parts = parts
    this.#owner = owner
  }

  /** `reply` is called in the same step as the subscriptions take effect, so that no message comes before the SUBACK. */
  subscribe(requests: SubscriptionRequest[], reply: (verdicts: Verdict[]) => void): Promise<void> {
    return this.#inTurn(async () => {
      const { host, subscriptions } = this.#parts
      // Of a filter that is named twice, the last counts.
      const distinct =
        requests.length > 1 ? [...new Map(requests.map((each) => [each.filter, each])).values()] : requests
      const allowed = distinct.map((request) => this.#refusalOf(request.filter) ?? { ...request })
      const isAsked = host.hooks.assigned.authorizeSubscribe !== undefined
      const decisions = this.#withinLimit(isAsked ? await Promise.all(allowed.map((each) => this.#ask(each))) : allowed)
      if (this.#isStopped) return
      const answers = new SmallMap<string, Answer>()
      for (const [at, asked] of distinct.entries())
        answers.set(asked.filter, { asked, decision: decisions[at] as Decision })
      const granted = decisions.filter((decision) => 'filter' in decision)
      this.#granted = granted
      try {
        await subscriptions.secure(this.#owner.client.session, granted.map(storedFormOf), () => {
          if (this.#isStopped) return
          this.#granted = undefined
          reply(requests.map((request) => verdictOf(request, answers.get(request.filter) as Answer)))
          if (granted.length > 0) this.#takeEffect(granted)
          this.#owner.line.adapter.subscribed(() => new Map(Array.from(answers.values(), grantOf)))
        })
      } finally {
        this.#takeBack()
      }
    })
  }

  /** Resolves with whether each filter had been subscribed to. */
  unsubscribe(filters: string[]): Promise<boolean[]> {
    return this.#inTurn(async () => {
      const { runtime, subscriptions, unsubscribed } = this.#parts
      const { session, info } = this.#owner.client
      // Not lazy, so that messages which are on their way come before the UNSUBACK.
      const change = new Change()
      change.source = info.clientId
      if (session.queue && runtime.store.outage) throw runtime.store.outage
      const existed = filters.map((filter) => subscriptions.remove(change, session, filter))
      if (!this.#owner.client.admission.isConfined) unsubscribed.emit(change, info, filters)
      if (session.queue) await runtime.store.commitWhenAble(change)
      else await runtime.store.commit(change).catch(() => {})
      if (session.queue && existed.includes(true)) await runtime.nodes.appliedEverywhere('responsive')
      this.#owner.line.adapter.unsubscribed(filters)
      return existed
    })
  }

  stop(): void {
    this.#isStopped = true
    this.#takeBack()
  }

  /** What may have been stored, and has not taken effect. */
  #takeBack(): void {
    const { sessions, subscriptions } = this.#parts
    const { session, info } = this.#owner.client
    const filters = this.#granted?.map(({ filter }) => filter) ?? []
    this.#granted = undefined
    if (filters.length > 0 && sessions.stored(info.clientId) === session) subscriptions.unstore(session, filters)
  }

  #inTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    const start = (): Promise<Result> => (this.#isStopped ? Promise.reject(new Error('connection closed')) : task())
    const result = this.#last ? this.#last.then(start, start) : start()
    this.#last = result
    return result
  }

  /** A plugin may refuse or change what the rights allow, and the rights then hold for that too. */
  async #ask(request: Decision): Promise<Decision> {
    if ('code' in request) return request
    const { hooks } = this.#parts.host
    const answer = await askAboutFilter(hooks, this.#owner.line.adapter.client, request)
    if (!answer) return { code: Reason.notAuthorized, text: `You may not subscribe to ${quote(request.filter)}` }
    return this.#refusalOf(answer.filter) ?? { ...request, ...answer }
  }

  #withinLimit(decisions: Decision[]): Decision[] {
    const { limits, drops } = this.#parts.runtime
    const { session, info } = this.#owner.client
    let room = limits.maxSubscriptions - session.subscriptionsWeight
    return decisions.map((decision) => {
      if (!('filter' in decision) || session.subscriptions.has(decision.filter)) return decision
      if (weightOfFilter(decision.filter) <= room) {
        room -= weightOfFilter(decision.filter)
        return decision
      }
      const text = 'Refused a subscription: the session has too many (SIGNALBOX_MAX_SUBSCRIPTIONS)'
      drops.record('too_many_subscriptions', { clientId: info.clientId }, text)
      return { code: Reason.quotaExceeded, text }
    })
  }

  #refusalOf(filter: string): Verdict | undefined {
    const { runtime, gate } = this.#parts
    const { session, info } = this.#owner.client
    if (isShared(filter) && !sharedFilterOf(filter)) {
      const text = `Refused a subscription: ${quote(filter)} is not of the form $share/<group>/<filter>`
      runtime.drops.record('subscribe_refused', { clientId: info.clientId }, text)
      return { code: Reason.topicFilterInvalid, text }
    }
    if (maySubscribe(session, filter) && !(this.#owner.client.admission.isConfined && isShared(filter)))
      return undefined
    gate.refused(info.principal, 'subscribe', filter)
    return { code: Reason.notAuthorized, text: `You may not subscribe to ${quote(filter)}` }
  }

  #takeEffect(granted: SubscriptionRequest[]): void {
    const { runtime, sessions, subscriptions, subscribed } = this.#parts
    const { session, info } = this.#owner.client
    for (const request of granted) {
      // [MQTT-3.3.1-10], and a group is sent no retained messages.
      if (request.retainHandling === 1 && !session.subscriptions.has(request.filter)) request.retainHandling = 0
      if (isShared(request.filter)) request.retainHandling = 2
      subscriptions.add(session, storedFormOf(request))
    }
    // Rights may have changed while the subscriptions were being stored.
    if (granted.some(({ filter }) => !maySubscribe(session, filter))) sessions.applyRights(session)
    const change = lazyChange(info.clientId)
    if (!this.#owner.client.admission.isConfined)
      subscribed.emit(
        change,
        info,
        granted.map(({ filter }) => filter),
      )
    if (change.effects.length > 0) runtime.store.commit(change).catch(() => {})
    this.#owner.onSubscribed(granted)
  }
}

/** A plugin is asked again about each subscription that a session brings along, and can only take it away. */
export async function reviewInherited(
  parts: SubscriberParts,
  session: Session,
  client: ClientAdapter['client'],
): Promise<void> {
  const { runtime, host, subscriptions } = parts
  if (!host.hooks.assigned.authorizeSubscribe) return
  const review = async (held: Subscription): Promise<void> => {
    if (await askAboutFilter(host.hooks, client, held)) return
    const change = new Change()
    subscriptions.remove(change, session, held.filter)
    runtime.store.commitInBackground(change)
  }
  await Promise.all(Array.from(session.subscriptions.values(), review))
}

/** A filter that is named twice is owed a code for each [MQTT-3.8.4-6], which is what it asked for or less. */
function verdictOf({ qos }: SubscriptionRequest, { asked, decision }: Answer): Verdict {
  if ('code' in decision) return decision
  return { code: decision.qos < asked.qos ? Math.min(qos, decision.qos) : qos }
}

function grantOf({ asked, decision }: Answer): [{ topic: string; qos: Subscription['qos'] }, boolean] {
  const { filter, qos } = 'code' in decision ? asked : decision
  return [{ topic: filter, qos }, !('code' in decision)]
}

function storedFormOf({ filter, qos, noLocal, retainAsPublished, identifier }: Subscription): Subscription {
  return { filter, qos, noLocal, retainAsPublished, identifier }
}
