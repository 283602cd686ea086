import type { Actors } from '../../../access/actors.js'
import type { Principals } from '../../../access/principals.js'
import type { BrokerPort, Request } from '../../../broker/port.js'
import { jsonBytes } from '../../../common/json.js'
import { KeyedMutex } from '../../../common/keyed-mutex.js'
import { quote } from '../../../common/text.js'
import { topicFault } from '../../../common/topics.js'
import { Change } from '../../../persistence/change.js'
import type { Queues } from '../../../router/commands/queues.js'
import type { Activity } from '../../../router/devices/activity.js'
import { deviceIdIn } from '../../../router/dialects/dialect.js'
import type { Responses } from '../../../router/responses.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { type Decision, decide, rejected } from './decide.js'
import type { JobDelivery } from './delivery.js'
import { aws, jobsTopic, NEXT } from './dialect.js'
import { epochSeconds } from './documents.js'
import { type JobRequest, readJobRequest } from './requests.js'

const REQUESTS = jobsTopic('+', '#')

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  actors: Actors
  queues: Queues
  responses: Responses
  activity: Activity
  delivery: JobDelivery
}

/** Answers the requests on a thing's job topics. */
export class JobService {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#parts.broker.intercept(REQUESTS, (message) => {
      const thing = deviceIdIn(message.topic, REQUESTS)
      // Requests may have to read first, and a result must not overtake the progress before it.
      return this.#mutex.run(thing, () => this.#answer(thing, message))
    })
  }

  async #answer(thing: string, message: Request): Promise<void> {
    const { runtime, queues, activity } = this.#parts
    const request = readJobRequest(message.topic, message.payload, runtime)
    const refusal = this.#refusalOf(thing, message, request)
    if (refusal) return runtime.store.commit(this.#reply(new Change(), thing, message, request, refusal))
    if (message.sender.name === thing) activity.seen(thing)
    // Much firmware never looks at a rejection.
    if (message.sender.name === thing && request.kind === 'invalid')
      activity.report(thing, 'unreadable_reply', `Rejected a request on ${quote(message.topic)}. ${request.message}`)
    const via = message.peer?.info.sessionIdentifier ?? ''
    await queues.of(thing).serve({
      commandId: request.jobId === NEXT ? undefined : request.jobId,
      handle: (offers, change) => this.#reply(change, thing, message, request, decide(request, offers, via)),
    })
  }

  /** Whoever may see a device may read its jobs, but only the device itself can answer for one. */
  #refusalOf(thing: string, { sender }: Request, { kind }: JobRequest): Decision | undefined {
    const { principals, actors } = this.#parts
    const isDevice = sender.kind === 'device' && sender.name === thing
    const mayRead = sender.kind === 'user' && actors.named(sender.name)?.role?.sees(thing)
    if (!isDevice && (!mayRead || kind === 'start' || kind === 'update'))
      return rejected('InvalidRequest', 'Only the thing itself may make this request')
    if (principals.device(thing)?.dialect === aws.name) return undefined
    return rejected('ResourceNotFound', `There is no device ${quote(thing)} with the dialect ${aws.name}`)
  }

  #reply(change: Change, thing: string, message: Request, { clientToken }: JobRequest, decision: Decision): Change {
    const { runtime, broker, responses, delivery } = this.#parts
    const topic = `${message.topic}/${decision.level}`
    message.settleWith(change)
    // A topic can be so long that there is none left to refuse it on.
    if (topicFault(topic)) return change
    const payload = jsonBytes({ ...decision.body, timestamp: epochSeconds(runtime.clock.now()), clientToken })
    const reply = responses.to(message, topic, payload)
    const copyTopic = responses.copyTopic(message, topic)
    // These are for watchers. A device that heard the reply to someone else's request might run the job in it.
    const isQuiet = message.isQuiet || decision.job?.source?.reactionId !== undefined
    for (const each of copyTopic ? [topic, copyTopic] : [topic])
      broker.stage(change, { ...reply, topic: each, except: thing, isQuiet })

    const peer = message.sender.name === thing ? message.peer : undefined
    if (!peer) return change
    const job = decision.isHandover ? decision.job : undefined
    const own = { ...reply, properties: { ...delivery.properties(job, peer), ...reply.properties } }
    return change.afterCommit(() => {
      peer.reply(own, delivery.tracker(job))
      if (copyTopic) peer.send({ ...own, topic: copyTopic }, delivery.tracker(job))
    })
  }
}
