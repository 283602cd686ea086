import type { Audit } from '../access/audit.js'
import type { BrokerPort, Gate, Message, Request, TopicRights } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import { topicFault } from '../common/topics.js'
import type { Change } from '../persistence/change.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Activity } from './devices/activity.js'
import type { Dialects } from './dialects/dialects.js'

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  gate: Gate
  audit: Audit
  dialects: Dialects
  activity: Activity
}

/** Answers requests to the router as MQTT 5 has it: with their Correlation Data, and also on their Response Topic. */
export class Responses {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** A reply for the request's usual topic. */
  to({ properties, isQuiet }: Request, topic: string, payload: Buffer): Message {
    const correlationData = properties?.correlationData
    return { topic, payload, qos: 1, isQuiet, properties: correlationData && { correlationData } }
  }

  /**
   * Repeats a reply on the Response Topic. Unless it `isOwn`, being made for this requester alone, they must be one who
   * may read it on its usual topic.
   */
  stageCopy(change: Change, request: Request, reply: Message, { isOwn = false } = {}): void {
    const topic = this.copyTopic(request, reply.topic, isOwn)
    if (topic) this.#parts.broker.stage(change, { ...reply, topic })
  }

  /** The Response Topic, if it needs a copy and may have one. A refusal is put on record. */
  copyTopic({ sender, peer, properties }: Request, usualTopic: string, isOwn = false): string | undefined {
    const { runtime, gate, audit, activity } = this.#parts
    const topic = properties?.responseTopic
    // One who listens on `accepted` names that, and a `rejected` must not pass for it.
    if (topic === undefined || topic === usualTopic || topic === usualTopic.replace(/rejected$/, 'accepted'))
      return undefined
    const rights = gate.rightsOf(sender, peer?.info.clientId ?? sender.name)
    if (!rights) return undefined
    const refusal =
      isOwn || rights.mayReceive(usualTopic)
        ? this.objectionTo(topic, { name: sender.name, rights })
        : new Refusal('forbidden', `${sender.name} may not read the replies on ${quote(usualTopic)}`)
    if (!refusal) return topic
    const message = `Sent no reply to the Response Topic ${quote(topic)}: ${refusal.message}`
    runtime.drops.record('response_topic_refused', { [sender.kind]: sender.name }, message)
    activity.report(sender.name, 'topic_refused', message)
    void audit.refused({ actor: sender.name, action: 'mqtt.subscribe', target: topic }, refusal)
    return undefined
  }

  /** The server's reply must not become a way to publish where the requester could not. */
  objectionTo(topic: string, { name, rights }: { name: string; rights: TopicRights }): Refusal | undefined {
    const fault = topicFault(topic)
    if (fault) return new Refusal('invalid_topic', `responseTopic: ${fault}`, { field: 'responseTopic' })
    if (topic.startsWith('$') || this.#parts.dialects.isCommandTopic(topic))
      return new Refusal('invalid_topic', "responseTopic may not start with $ or be a device's command topic")
    if (rights.mayReceive(topic)) return undefined
    return new Refusal('forbidden', `${name} may not subscribe to the responseTopic ${quote(topic)}`)
  }
}
