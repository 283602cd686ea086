import { fingerprintOf } from '../../../access/certificates/fingerprint.js'
import type { LoginKind, MqttGate } from '../../../access/mqtt-gate.js'
import type { Principals } from '../../../access/principals.js'
import type { Admission, BrokerPort, LoginAttempt, TopicRights } from '../../../broker/port.js'
import { Refusal } from '../../../common/errors.js'
import { quote } from '../../../common/text.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { Allowance } from './allowance.js'
import type { Enrolments } from './enrolments.js'
import { claimantOf, type Templates } from './templates.js'
import { requestTopics } from './topics.js'

const REPLY_LEVELS = ['accepted', 'rejected', '+', '#']

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  principals: Principals
  gate: MqttGate
  templates: Templates
  enrolments: Enrolments
  allowance: Allowance
}

/** Lets the holders of a claim certificate in, to ask for a certificate of their own and for nothing else. */
export class ClaimLogin implements LoginKind {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { gate, templates } = this.#parts
    gate.addKind(this)
    templates.table.changed.listen((_, old) => old && gate.changed.emit(claimantOf(old.name)))
  }

  admit({ certificate, clientId }: LoginAttempt): Admission | undefined {
    const { runtime, broker, principals, templates, enrolments, allowance } = this.#parts
    const template = certificate && !templates.isEmpty && templates.withClaim(fingerprintOf(certificate))
    if (!template) return undefined
    const name = claimantOf(template.name)
    const { claimRate } = runtime.limits
    if (broker.peersOf(name).length >= claimRate) {
      const message = `The claim of ${template.name} has ${claimRate} connections (SIGNALBOX_CLAIM_RATE)`
      throw new Refusal('too_many_connections', message)
    }
    allowance.spend(template.name, 'logins')
    // Much firmware uses its future id from the start, and so also for a second try.
    const device = principals.device(clientId)
    if (device && !enrolments.isOpenTo(template, device))
      throw new Refusal('forbidden', `The client id ${quote(clientId)} belongs to the device of that id`)
    const isValid = (): boolean => templates.table.get(template.name)?.uid === template.uid
    return { principal: { kind: 'guest', name }, isValid, isConfined: true }
  }

  /** Its subscriptions bring it nothing, so nobody can slip it a key. Replies are sent straight to the connection. */
  rightsOf(guestName: string): TopicRights | undefined {
    const template = this.#parts.templates.ofClaimant(guestName)
    if (!template) return undefined
    const requests = requestTopics(template.name)
    return {
      mayPublish: (topic) => requests.includes(topic),
      maySubscribe: (filter) => requests.some((topic) => REPLY_LEVELS.some((level) => filter === `${topic}/${level}`)),
      mayReceive: () => false,
      grantsBroadFilters: true,
    }
  }
}
