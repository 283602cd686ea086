import type { Actor, Actors } from '../../access/actors.js'
import type { Audit } from '../../access/audit.js'
import type { BrokerPort, Request } from '../../broker/port.js'
import { isRefusal, Refusal } from '../../common/errors.js'
import { isObject, type Json, type JsonObject, jsonBytes, memberText } from '../../common/json.js'
import { KeyedMutex } from '../../common/keyed-mutex.js'
import { WrittenTime } from '../../common/shapes.js'
import { decodeText, shorten } from '../../common/text.js'
import { isoTime, readTime } from '../../common/time.js'
import { Type } from '../../common/typebox.js'
import { checker } from '../../common/validation.js'
import { Change } from '../../persistence/change.js'
import { checkPublish, checkTopic, readPublish } from '../../router/actions/publish-action.js'
import { readRequest } from '../../router/requests.js'
import type { Responses } from '../../router/responses.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { ScheduleRecords } from '../../scheduler/schedule-records.js'
import type { Schedules } from '../../scheduler/schedules.js'
import { readTiming } from '../../scheduler/timing.js'

const checkNew = checker(
  Type.Object({
    publishTopic: Type.String(),
    executeAt: WrittenTime,
    operation: Type.Unsafe<JsonObject>(Type.Object({ module: Type.String({ minLength: 1 }) })),
  }),
)
const checkDelete = checker(Type.Object({ scheduleID: Type.String() }))
const checkCommon = checker(
  Type.Object({ responseTopic: Type.Optional(Type.Unsafe<string | null>({ type: ['string', 'null'] })) }),
)

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  actors: Actors
  audit: Audit
  responses: Responses
  schedules: Schedules
  records: ScheduleRecords
  zone: string
}

interface Call {
  actor: Actor
  body: Json
  request: Request
  /** Adds the reply to the change that makes it true. */
  reply(change: Change, answer: object): Change
}

/** neo's three MQTT requests: schedule, list and delete. */
export class ScheduleRequests {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    this.#serve('cmd/neo/schedule', (call) => this.#schedule(call))
    this.#serve('dt/neo/scheduled', (call) => this.#list(call))
    this.#serve('cmd/neo/schedule/del', (call) => this.#delete(call))
  }

  #serve(stem: string, handle: (call: Call) => Promise<unknown>): void {
    // A sender's list must show what it scheduled just before.
    this.#parts.broker.intercept(`${stem}/req`, (request) =>
      this.#mutex.run(request.sender.name, () => this.#answer(request, `${stem}/res`, handle)),
    )
  }

  async #answer(request: Request, defaultTopic: string, handle: (call: Call) => Promise<unknown>): Promise<void> {
    const { runtime, broker, actors, responses } = this.#parts
    let topic = defaultTopic
    const reply = (change: Change, answer: object): Change => {
      request.settleWith(change)
      const message = responses.to(request, topic, jsonBytes(answer))
      broker.stage(change, message)
      responses.stageCopy(change, request, message, { isOwn: true })
      return change
    }
    try {
      const actor = actors.named(request.sender.name)
      if (!actor) throw new Refusal('forbidden', `${request.sender.name} has been deleted`)
      const body = readRequest(request.payload, runtime) ?? {}
      topic = this.#replyTopic(actor, checkCommon(body).responseTopic) ?? defaultTopic
      await handle({ actor, body, request, reply })
    } catch (error) {
      if (!isRefusal(error) || error.code === 'store_unavailable') throw error
      void this.#parts.audit.refused(
        { actor: request.sender.name, action: 'schedule.request', target: request.topic },
        error,
      )
      await runtime.store.commit(
        reply(new Change(), { success: false, error: { code: error.code, message: error.message } }),
      )
    }
  }

  #replyTopic(actor: Actor, topic: string | null | undefined): string | undefined {
    if (!topic) return undefined
    const refusal = this.#parts.responses.objectionTo(topic, actor)
    if (refusal) throw refusal
    return topic
  }

  #schedule({ actor, body, request, reply }: Call): Promise<void> {
    const { runtime, schedules, zone } = this.#parts
    const { publishTopic, executeAt, operation } = checkNew(body)
    checkTopic(publishTopic, 'publishTopic')
    const time = readTime(executeAt, zone, 'executeAt')
    const text = memberText(decodeText(request.payload), 'operation')
    const publish = { ...readPublish({ topic: publishTopic, payload: operation }, text), isQuiet: request.isQuiet }
    checkPublish(actor, publish)
    const change = new Change()
    const { scheduleId } = schedules.stageNew(change, actor, {
      name: typeof operation.friendlyName === 'string' ? shorten(operation.friendlyName, 199) : null,
      timing: readTiming({ time: isoTime(time) }, { zone, place: undefined }, time),
      action: { publish },
      nextRunAt: Math.max(time, runtime.clock.now()),
    })
    this.#parts.audit.stage(change, { actor: actor.name, action: 'schedule.create', target: scheduleId })
    return runtime.store.commit(reply(change, { success: true, scheduleID: scheduleId, executeAt: isoTime(time) }))
  }

  async #list({ actor, reply }: Call): Promise<void> {
    const { runtime, records } = this.#parts
    const scheduledOperations: object[] = []
    let room = runtime.limits.maxPacketBytes / 2
    for await (const { scheduleId, nextRunAt, action } of records.upcoming()) {
      const { topic = '', payload } = action.publish ?? {}
      if (!isObject(payload) || !(actor.rights.maySubscribe(topic) || actor.rights.mayPublish(topic))) continue
      const item = {
        scheduleID: scheduleId,
        executeAt: isoTime(nextRunAt ?? 0),
        publishTopic: topic,
        operation: payload,
      }
      room -= jsonBytes(item).length
      if (room < 0) break
      scheduledOperations.push(item)
    }
    await runtime.store.commit(reply(new Change(), { scheduledOperations, ...(room < 0 && { truncated: true }) }))
  }

  #delete({ actor, body, reply }: Call): Promise<unknown> {
    const { scheduleID } = checkDelete(body)
    const { schedules, audit } = this.#parts
    return schedules.cancel(actor, scheduleID, (change) => {
      audit.stage(change, { actor: actor.name, action: 'schedule.cancel', target: scheduleID })
      reply(change, { success: true, scheduleID })
    })
  }
}
