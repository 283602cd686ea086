import type { BrokerPort, Message, Request } from '../../broker/port.js'
import { SECOND } from '../../common/clock.js'
import type { Refusal } from '../../common/errors.js'
import { type JsonObject, jsonBytes } from '../../common/json.js'
import { Signal } from '../../common/signal.js'
import { shorten } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import type { Change } from '../../persistence/change.js'
import { FeedChannel } from '../../runtime/feed-channel.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Responses } from '../responses.js'
import { type Decision, decide } from './decide.js'
import type { Shadow, ShadowState } from './document.js'
import type { ShadowDraft } from './draft.js'
import { checkNames, pageTokenOf, readPageToken } from './names.js'
import { ShadowRecords } from './records.js'
import { type ErrorDocument, errorDocument, OverLimit, withClientToken } from './refusals.js'
import { updateDocuments } from './replies.js'
import { readRequest, type ShadowRequest } from './requests.js'
import { type Operation, REQUEST_FILTERS, readRequestTopic, type ShadowId, shadowTopic } from './topics.js'

export interface NamePage {
  results: string[]
  nextToken: string | undefined
  timestamp: number
}

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  responses: Responses
}

const NO_PAYLOAD = Buffer.alloc(0)
const DEFAULT_PAGE_SIZE = 25

/** Device shadows, as AWS IoT has them. `get`, `update` and `delete` give the `accepted` document or throw a `Refusal`. */
export class Shadows {
  readonly updated: FeedChannel<ShadowId>
  /** Fires after the commit, on this node alone, with what an update has reported to a thing's classic shadow. */
  readonly reportedTo = new Signal<[thing: string, reported: JsonObject, isQuiet: boolean]>()
  readonly #runtime: Runtime
  readonly #broker: BrokerPort
  readonly #responses: Responses
  readonly #records: ShadowRecords
  #holdsDeltas: (id: ShadowId, state: ShadowState) => boolean = () => false

  constructor({ runtime, broker, responses }: Parts) {
    this.updated = new FeedChannel(runtime, 'shadow')
    this.#responses = responses
    this.#runtime = runtime
    this.#broker = broker
    this.#records = new ShadowRecords(runtime.store, runtime.limits.maxShadows)
  }

  start(): void {
    for (const filter of REQUEST_FILTERS) this.#broker.intercept(filter, (message) => this.#answer(message))
  }

  /** Publishes nothing, and so works while the disk is full. */
  async get(id: ShadowId): Promise<object> {
    checkNames(id)
    return acceptedOf(this.#decide(id, await this.#records.read(id), { kind: 'get' }, false))
  }

  /** `payload` is a request document, as it would be published. */
  update(id: ShadowId, payload: Buffer = NO_PAYLOAD): Promise<object> {
    return this.#call(id, 'update', payload)
  }

  delete(id: ShadowId): Promise<object> {
    return this.#call(id, 'delete', NO_PAYLOAD)
  }

  async listNames(thing: string, page: { pageSize?: number; nextToken?: string } = {}): Promise<NamePage> {
    checkNames({ thing })
    const { pageSize = DEFAULT_PAGE_SIZE, nextToken } = page
    const names = await this.#records.names(thing, pageSize + 1, nextToken ? readPageToken(nextToken) : undefined)
    const results = names.slice(0, pageSize)
    return {
      results,
      nextToken: names.length > pageSize ? pageTokenOf(results.at(-1) as string) : undefined,
      timestamp: this.#timestamp(),
    }
  }

  /** Every shadow that a thing has. */
  async allOf(thing: string): Promise<ShadowId[]> {
    const names = await this.#records.names(thing, Number.POSITIVE_INFINITY)
    const { exists } = await this.#records.read({ thing })
    return [...(exists ? [{ thing }] : []), ...names.map((name) => ({ thing, name }))]
  }

  async classic(thing: string): Promise<Shadow> {
    return this.#records.read({ thing })
  }

  /** The classic shadow's reported state. */
  async reported(thing: string): Promise<JsonObject | undefined> {
    return (await this.#records.read({ thing })).state.reported
  }

  /** For the router's own writing. Of the usual replies, only `documents` is published, and not to the thing itself. */
  draft(id: ShadowId): Promise<ShadowDraft> {
    return this.#records.draft(id, (change, previous, shadow) => {
      this.updated.publish(change, id, { device: id.thing })
      const build = (): object =>
        updateDocuments(previous, shadow, { timestamp: this.#timestamp(), clientToken: undefined })
      this.#stage(change, `${shadowTopic(id)}/update/documents`, build, { except: id.thing, isQuiet: true })
    })
  }

  /** Names the shadows on which an update that desires nothing is followed by no delta. */
  holdDeltasIf(test: (id: ShadowId, state: ShadowState) => boolean): void {
    this.#holdsDeltas = test
  }

  errorDocument(refusal: Refusal): ErrorDocument {
    return errorDocument(refusal, this.#timestamp())
  }

  async #answer(message: Request): Promise<void> {
    const { id, operation } = readRequestTopic(message.topic)
    const request = readRequest(id, operation, message.payload, this.#runtime.limits)
    const outcome = await this.#records.revise(id, (shadow, change, hasRoom) => {
      const outcome = this.#apply(id, shadow, request, change, hasRoom, message)
      const rejected = `${message.topic}/rejected`
      // A name can be so long that there is no topic left to refuse it on.
      if ('refusal' in outcome && !topicFault(rejected)) {
        const { refusal } = outcome
        const build = (): object => ({ ...this.errorDocument(refusal), clientToken: request.clientToken })
        this.#reply(change, message, rejected, build, message.isQuiet)
      }
      message.settleWith(change)
      return outcome
    })
    this.#countDrop(id, outcome)
  }

  /** As on AWS, a refusal goes to the caller alone and not to `rejected`. */
  async #call(id: ShadowId, operation: Operation, payload: Buffer): Promise<object> {
    const request = readRequest(id, operation, payload, this.#runtime.limits)
    const outcome = await this.#records.revise(id, (shadow, change, hasRoom) =>
      this.#apply(id, shadow, request, change, hasRoom),
    )
    this.#countDrop(id, outcome)
    return acceptedOf(outcome, request.clientToken)
  }

  /** Decides, and adds to the change all that follows from a request that is accepted. */
  #apply(
    id: ShadowId,
    shadow: Shadow,
    request: ShadowRequest,
    change: Change,
    hasRoom: boolean,
    message?: Request,
  ): Decision {
    const outcome = this.#decide(id, shadow, request, hasRoom)
    if ('refusal' in outcome) return outcome
    // Before the replies, so that whoever reads one finds the listeners up to date.
    if (outcome.shadow !== shadow) this.updated.publish(change, id, { device: id.thing })
    const reported = request.kind === 'update' && id.name === undefined && request.patch?.reported
    if (reported) change.afterCommit(() => this.reportedTo.emit(id.thing, reported, message?.isQuiet === true))
    const topic = `${shadowTopic(id)}/${request.kind}`
    const isDeltaHeld =
      request.kind === 'update' && !request.patch?.desired && this.#holdsDeltas(id, outcome.shadow.state)
    const isQuiet = message?.isQuiet || isDeltaHeld
    for (const [level, build] of Object.entries(outcome.replies)) {
      if (level === 'accepted') this.#reply(change, message, `${topic}/${level}`, build, isQuiet)
      else if (level !== 'delta' || !isDeltaHeld) this.#stage(change, `${topic}/${level}`, build, { isQuiet })
    }
    return outcome
  }

  #decide(id: ShadowId, shadow: Shadow, request: ShadowRequest, hasRoom: boolean): Decision {
    const { maxShadowBytes, maxShadows } = this.#runtime.limits
    return decide(shadow, request, { id, timestamp: this.#timestamp(), maxShadowBytes, maxShadows, hasRoom })
  }

  #reply(change: Change, message: Request | undefined, topic: string, build: () => object, isQuiet?: boolean): void {
    if (message?.properties) {
      const reply = { ...this.#responses.to(message, topic, jsonBytes(build())), isQuiet }
      this.#broker.stage(change, reply)
      this.#responses.stageCopy(change, message, reply)
    } else {
      this.#stage(change, topic, build, { isQuiet })
    }
  }

  #stage(change: Change, topic: string, build: () => object | undefined, { except, isQuiet }: Partial<Message>): void {
    const document = this.#broker.hasAudience(topic) && build()
    if (document) this.#broker.stage(change, { topic, payload: jsonBytes(document), qos: 1, except, isQuiet })
  }

  #countDrop(id: ShadowId, outcome: Decision): void {
    if (!('refusal' in outcome && outcome.refusal instanceof OverLimit)) return
    const { reason, message } = outcome.refusal
    this.#runtime.drops.record(reason, { shadow: shorten(shadowTopic(id)) }, `Refused a shadow request: ${message}`)
  }

  #timestamp(): number {
    return Math.floor(this.#runtime.clock.now() / SECOND)
  }
}

function acceptedOf(outcome: Decision, clientToken?: string): object {
  if ('refusal' in outcome) throw withClientToken(outcome.refusal, clientToken)
  return outcome.replies.accepted()
}
