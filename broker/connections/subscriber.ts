import type { Signal } from '../../common/signal.js'
import { quote } from '../../common/text.js'
import { isShared, sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Channel } from '../aedes/channel.js'
import type { AskAboutFilter } from '../aedes/questions.js'
import type { Dispatcher } from '../delivery/dispatcher.js'
import type { ConnectionInfo, Gate } from '../port.js'
import type { Sessions } from '../sessions/sessions.js'
import { maySubscribe, type Subscriptions, weightOfFilter } from '../sessions/subscriptions.js'
import type { Subscription, SubscriptionRequest } from '../wire/client-packets.js'
import { Reason, type Verdict } from '../wire/reason-codes.js'
import type { ConnectedClient } from './connected-clients.js'

export interface SubscriberParts {
  runtime: Runtime
  gate: Gate
  dispatcher: Dispatcher
  sessions: Sessions
  subscriptions: Subscriptions
  subscribed: Signal<[Change, ConnectionInfo, string[]]>
  unsubscribed: Signal<[Change, ConnectionInfo, string[]]>
}

/** Makes and ends one client's subscriptions, whether it asks for that or a plugin does for it. */
export class Subscriber {
  readonly #parts: SubscriberParts
  readonly #client: ConnectedClient
  readonly #channel: Channel
  readonly #onGranted: (granted: SubscriptionRequest[]) => void
  /** What the SUBSCRIBE under way has been granted, by the filter asked for. It is stored before it takes effect. */
  #granting: Map<string, SubscriptionRequest> | undefined
  #grantingWeight = 0
  #last: Promise<unknown> | undefined
  #isStopped = false

  constructor(
    parts: SubscriberParts,
    client: ConnectedClient,
    channel: Channel,
    onGranted: (granted: SubscriptionRequest[]) => void,
  ) {
    this.#parts = parts
    this.#client = client
    this.#channel = channel
    this.#onGranted = onGranted
  }

  /** `reply` is called in the same step as the subscriptions take effect, so that no message comes before the SUBACK. */
  subscribe(requests: SubscriptionRequest[], reply: (verdicts: Verdict[]) => void): Promise<void> {
    return this.#inTurn(async () => {
      const { session } = this.#client
      const { subscriptions } = this.#parts
      const interests = session.queue ? undefined : subscriptions.otherNodes
      const granting = new Map<string, SubscriptionRequest>()
      const refusals = new Map<string, Verdict>()
      const unstored: Subscription[] = []
      const announced: string[] = []
      this.#granting = granting
      const decide = async (request: SubscriptionRequest, ask?: AskAboutFilter): Promise<Subscription | undefined> => {
        const outcome = await this.#decide(request, ask)
        if ('code' in outcome) return void refusals.set(request.filter, outcome)
        // A filter that is named twice is owed a code for each [MQTT-3.8.4-6], which is what it asked for or less.
        if (outcome.qos < request.qos) refusals.set(request.filter, { code: outcome.qos })
        granting.set(request.filter, outcome)
        unstored.push(storedFormOf(outcome))
        if (interests && !this.#isStopped) {
          announced.push(outcome.filter)
          await interests.holdEverywhere(announced, storedFormOf(outcome), session.record)
        }
        return outcome
      }
      const store = (): Promise<void> => subscriptions.store(session, unstored.splice(0))
      const finish = (): void => {
        if (this.#isStopped) return
        this.#granting = undefined
        this.#grantingWeight = 0
        reply(requests.map(({ filter, qos }) => refusals.get(filter) ?? { code: qos }))
        if (granting.size > 0) this.#takeEffect([...granting.values()])
      }
      try {
        await this.#channel.subscribe(requests, { decide, store, finish })
      } finally {
        for (const filter of announced) interests?.release(announced, filter, session.record)
      }
    })
  }

  /** Resolves with whether each filter had been subscribed to. */
  unsubscribe(filters: string[]): Promise<boolean[]> {
    return this.#inTurn(async () => {
      const { runtime, subscriptions, unsubscribed } = this.#parts
      const { session, info } = this.#client
      const change = new Change()
      if (session.queue && runtime.store.outage) throw runtime.store.outage
      const existed = filters.map((filter) => subscriptions.remove(change, session, filter))
      if (!this.#client.admission.isConfined) unsubscribed.emit(change, info, filters)
      if (session.queue) await runtime.store.commitWhenAble(change)
      else await runtime.store.commit(change).catch(() => {})
      if (session.queue && existed.includes(true)) await runtime.nodes.appliedEverywhere('responsive')
      this.#channel.unsubscribed(filters)
      return existed
    })
  }

  stop(): void {
    const { sessions, subscriptions } = this.#parts
    const { session, info } = this.#client
    this.#isStopped = true
    if (!this.#granting?.size || sessions.stored(info.clientId) !== session) return
    subscriptions.unstore(
      session,
      Array.from(this.#granting.values(), ({ filter }) => filter),
    )
  }

  #inTurn<Result>(task: () => Promise<Result>): Promise<Result> {
    const start = (): Promise<Result> => (this.#isStopped ? Promise.reject(new Error('connection closed')) : task())
    const result = this.#last ? this.#last.then(start, start) : start()
    this.#last = result
    return result
  }

  /** A plugin may refuse or change what the rights allow, and the rights then hold for that too. */
  async #decide(request: SubscriptionRequest, ask: AskAboutFilter | undefined): Promise<SubscriptionRequest | Verdict> {
    const { limits, drops } = this.#parts.runtime
    const { session, info } = this.#client
    const refusal = this.#refusalOf(request.filter)
    if (refusal) return refusal
    const answer = ask ? await ask(request) : request
    if (!answer) return { code: Reason.notAuthorized, text: `You may not subscribe to ${quote(request.filter)}` }
    const laterRefusal = ask && this.#refusalOf(answer.filter)
    if (laterRefusal) return laterRefusal
    const weight = session.subscriptions.has(answer.filter) ? 0 : weightOfFilter(answer.filter)
    if (weight > 0 && session.subscriptionsWeight + this.#grantingWeight + weight > limits.maxSubscriptions) {
      const text = 'Refused a subscription: the session has too many (SIGNALBOX_MAX_SUBSCRIPTIONS)'
      drops.record('too_many_subscriptions', { clientId: info.clientId }, text)
      return { code: Reason.quotaExceeded, text }
    }
    this.#grantingWeight += weight
    return { ...request, filter: answer.filter, qos: answer.qos }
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
    const change = new Change()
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

function storedFormOf({ filter, qos, noLocal, retainAsPublished, identifier }: Subscription): Subscription {
  return { filter, qos, noLocal, retainAsPublished, identifier }
}
