import type { Signal } from '../../common/signal.js'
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

/** The subscription as it is granted, or why it is not. */
type Decision = SubscriptionRequest | Verdict

interface Answer {
  asked: SubscriptionRequest
  decision: Decision
}

/** Makes and ends one client's subscriptions, whether it asks for that or a plugin does for it. */
export class Subscriber {
  readonly #parts: SubscriberParts
  readonly #client: ConnectedClient
  readonly #adapter: ClientAdapter
  readonly #onGranted: (granted: SubscriptionRequest[]) => void
  /** What the SUBSCRIBE under way has been granted. It is stored before it takes effect. */
  #granted: SubscriptionRequest[] = []
  #last: Promise<unknown> | undefined
  #isStopped = false

  constructor(
    parts: SubscriberParts,
    client: ConnectedClient,
    adapter: ClientAdapter,
    onGranted: (granted: SubscriptionRequest[]) => void,
  ) {
    this.#parts = parts
    this.#client = client
    this.#adapter = adapter
    this.#onGranted = onGranted
  }

  /** `reply` is called in the same step as the subscriptions take effect, so that no message comes before the SUBACK. */
  subscribe(requests: SubscriptionRequest[], reply: (verdicts: Verdict[]) => void): Promise<void> {
    const attempt = async (): Promise<void> => {
      // Of a filter that is named twice, the last counts.
      const distinct = [...new Map(requests.map((request) => [request.filter, request])).values()]
      const decisions = this.#withinLimit(await Promise.all(distinct.map((request) => this.#decide(request))))
      if (this.#isStopped) return
      const granted = decisions.filter((decision) => 'filter' in decision)
      this.#granted = [...granted]
      await this.#parts.subscriptions.secure(this.#client.session, granted.map(storedFormOf), () => {
        if (this.#isStopped) return
        this.#granted = []
        const answers = new Map(
          distinct.map((asked, at) => [asked.filter, { asked, decision: decisions[at] as Decision }]),
        )
        reply(requests.map((request) => verdictOf(request, answers.get(request.filter) as Answer)))
        if (granted.length > 0) this.#takeEffect(granted)
        this.#adapter.subscribed(new Map(Array.from(answers.values(), grantOf)))
      })
    }
    return this.#inTurn(() => attempt().finally(() => this.#takeBack()))
  }

  /** Resolves with whether each filter had been subscribed to. */
  unsubscribe(filters: string[]): Promise<boolean[]> {
    return this.#inTurn(async () => {
      const { runtime, subscriptions, unsubscribed } = this.#parts
      const { session, info } = this.#client
      // Not lazy, so that messages which are on their way come before the UNSUBACK.
      const change = new Change()
      change.source = info.clientId
      if (session.queue && runtime.store.outage) throw runtime.store.outage
      const existed = filters.map((filter) => subscriptions.remove(change, session, filter))
      if (!this.#client.admission.isConfined) unsubscribed.emit(change, info, filters)
      if (session.queue) await runtime.store.commitWhenAble(change)
      else await runtime.store.commit(change).catch(() => {})
      if (session.queue && existed.includes(true)) await runtime.nodes.appliedEverywhere('responsive')
      this.#adapter.unsubscribed(filters)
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
    const { session, info } = this.#client
    const filters = this.#granted.splice(0).map(({ filter }) => filter)
    if (filters.length > 0 && sessions.stored(info.clientId) === session) subscriptions.unstore(session, filters)
  }

  #inTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    const start = (): Promise<Result> => (this.#isStopped ? Promise.reject(new Error('connection closed')) : task())
    const result = this.#last ? this.#last.then(start, start) : start()
    this.#last = result
    return result
  }

  /** A plugin may refuse or change what the rights allow, and the rights then hold for that too. */
  async #decide(request: SubscriptionRequest): Promise<Decision> {
    const refusal = this.#refusalOf(request.filter)
    if (refusal) return refusal
    const { hooks } = this.#parts.host
    if (!hooks.assigned.authorizeSubscribe) return { ...request }
    const answer = await askAboutFilter(hooks, this.#adapter.client, request)
    if (!answer) return { code: Reason.notAuthorized, text: `You may not subscribe to ${quote(request.filter)}` }
    return this.#refusalOf(answer.filter) ?? { ...request, ...answer }
  }

  #withinLimit(decisions: Decision[]): Decision[] {
    const { limits, drops } = this.#parts.runtime
    const { session, info } = this.#client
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
    const { session, info } = this.#client
    if (isShared(filter) && !sharedFilterOf(filter)) {
      const text = `Refused a subscription: ${quote(filter)} is not of the form $share/<group>/<filter>`
      runtime.drops.record('subscribe_refused', { clientId: info.clientId }, text)
      return { code: Reason.topicFilterInvalid, text }
    }
    if (maySubscribe(session, filter) && !(this.#client.admission.isConfined && isShared(filter))) return undefined
    gate.refused(info.principal, 'subscribe', filter)
    return { code: Reason.notAuthorized, text: `You may not subscribe to ${quote(filter)}` }
  }

  #takeEffect(granted: SubscriptionRequest[]): void {
    const { runtime, sessions, subscriptions, subscribed } = this.#parts
    const { session, info } = this.#client
    for (const request of granted) {
      // [MQTT-3.3.1-10], and a group is sent no retained messages.
      if (request.retainHandling === 1 && !session.subscriptions.has(request.filter)) request.retainHandling = 0
      if (isShared(request.filter)) request.retainHandling = 2
      subscriptions.add(session, storedFormOf(request))
    }
    // Rights may have changed while the subscriptions were being stored.
    if (granted.some(({ filter }) => !maySubscribe(session, filter))) sessions.applyRights(session)
    const change = lazyChange(info.clientId)
    if (!this.#client.admission.isConfined)
      subscribed.emit(
        change,
        info,
        granted.map(({ filter }) => filter),
      )
    if (change.effects.length > 0) runtime.store.commit(change).catch(() => {})
    this.#onGranted(granted)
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
