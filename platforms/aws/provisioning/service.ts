import type { Audit } from '../../../access/audit.js'
import type { CertificateAuthority } from '../../../access/certificates/authority.js'
import { describeCertificate } from '../../../access/certificates/fingerprint.js'
import type { BrokerPort, Peer, Request, Tracker } from '../../../broker/port.js'
import { type ErrorCode, isRefusal, Refusal } from '../../../common/errors.js'
import { isObject, type JsonObject, jsonBytes, parseJson } from '../../../common/json.js'
import { KeyedMutex } from '../../../common/keyed-mutex.js'
import { topicFault } from '../../../common/topics.js'
import type { Responses } from '../../../router/responses.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { Allowance } from './allowance.js'
import type { Enrolments } from './enrolments.js'
import { certificateOwnedBy, ownershipToken } from './ownership-tokens.js'
import { deviceFrom } from './parameters.js'
import { claimantOf, type Template, type Templates } from './templates.js'
import { CREATE, CREATE_FROM_CSR, requestTopics } from './topics.js'

/** The device's id is not known yet, and it is the fingerprint that tells whose a certificate is. */
const COMMON_NAME = 'Provisioned device'
/** A unit that gets no reply asks again. */
const UNTRACKED: Tracker = { isWanted: () => true, onDelivered() {}, onLost() {}, onRefused() {} }

const ERROR_CODES: Partial<Record<ErrorCode, string>> = {
  invalid_json: 'InvalidPayload',
  too_large: 'InvalidPayload',
  invalid_certificate: 'InvalidCSR',
  invalid_request: 'InvalidParameters',
  invalid_topic: 'InvalidParameters',
  forbidden: 'AccessDenied',
  conflict: 'ResourceRegistrationFailure',
  rate_limited: 'Throttled',
}
const BAD_TOKEN = new Refusal('invalid_request', 'The certificateOwnershipToken is missing, wrong or over an hour old')

interface Parts {
  runtime: Runtime
  broker: BrokerPort
  authority: CertificateAuthority
  audit: Audit
  responses: Responses
  templates: Templates
  enrolments: Enrolments
  allowance: Allowance
}

function errorDocument(refusal: Refusal): object {
  const errorCode = refusal === BAD_TOKEN ? 'InvalidCertificateOwnershipToken' : ERROR_CODES[refusal.code]
  // A stranger learns nothing of the store.
  if (!errorCode) return { statusCode: 500, errorCode: 'InternalFailure', errorMessage: 'That failed. Try again' }
  return { statusCode: refusal.status, errorCode, errorMessage: refusal.message }
}

/** Answers the three requests of fleet provisioning. A reply is never published: it is written to one connection. */
export class ProvisioningService {
  readonly #parts: Parts
  readonly #mutex = new KeyedMutex()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    for (const filter of requestTopics('+')) {
      this.#parts.broker.intercept(filter, async (request) => {
        const { peer } = request
        // Replies carry no token of their request, so only their order tells which is whose.
        if (peer) await this.#mutex.run(peer.info.sessionIdentifier, () => this.#answer(request, peer))
      })
    }
  }

  stop(): Promise<void> {
    return this.#mutex.idle()
  }

  async #answer(request: Request, peer: Peer): Promise<void> {
    const { templates, responses } = this.#parts
    const replyOf = (level: string, body: object) => responses.to(request, `${request.topic}/${level}`, jsonBytes(body))
    const template = templates.ofClaimant(request.sender.name)
    if (!template) {
      // Without templates these are topics like any other, which someone's own service may answer.
      if (templates.isEmpty || topicFault(`${request.topic}/rejected`)) return
      const refusal = new Refusal('forbidden', "Only a connection with a template's claim certificate may ask this")
      return peer.send(replyOf('rejected', errorDocument(refusal)), UNTRACKED)
    }
    try {
      peer.reply(replyOf('accepted', await this.#serve(request, template, peer.info.address)), UNTRACKED)
    } catch (error) {
      if (!isRefusal(error)) throw error
      peer.reply(replyOf('rejected', errorDocument(error)), UNTRACKED)
      const fields = { template: template.name, address: peer.info.address }
      if (error.code !== 'rate_limited')
        this.#parts.runtime.drops.record('provisioning_refused', fields, `Refused a claim's request. ${error.message}`)
    }
  }

  async #serve({ topic, payload }: Request, template: Template, address: string): Promise<object> {
    const { authority, allowance } = this.#parts
    allowance.spend(template.name, topic === CREATE || topic === CREATE_FROM_CSR ? 'certificates' : 'registrations')
    if (topic === CREATE) {
      const { certificatePem, privateKeyPem } = await authority.issueDeviceCertificate(COMMON_NAME)
      return { ...this.#describe(certificatePem, template), privateKey: privateKeyPem }
    }
    const body = this.#read(payload)
    if (topic !== CREATE_FROM_CSR) return this.#register(body, template, address)
    const { certificateSigningRequest: pem } = body
    if (typeof pem !== 'string') throw new Refusal('invalid_json', '"certificateSigningRequest" is required')
    return this.#describe(await authority.signDeviceRequest(COMMON_NAME, pem), template)
  }

  /** The parser's own words could quote the token. */
  #read(payload: Buffer): JsonObject {
    try {
      const body = parseJson(payload, this.#parts.runtime.limits.maxJsonDepth)
      if (isObject(body)) return body
    } catch (error) {
      if (!isRefusal(error)) throw error
    }
    throw new Refusal('invalid_json', 'The message must be a JSON object')
  }

  #describe(certificatePem: string, template: Template): object {
    const certificate = describeCertificate(certificatePem)
    const certificateOwnershipToken = ownershipToken(template, certificate, this.#parts.runtime.clock.now())
    return { certificateId: certificate.fingerprint, certificatePem, certificateOwnershipToken }
  }

  async #register(body: JsonObject, template: Template, address: string): Promise<object> {
    const { runtime, enrolments, audit } = this.#parts
    const certificate = certificateOwnedBy(body.certificateOwnershipToken, template, runtime.clock.now())
    if (!certificate) throw BAD_TOKEN
    const parameters = body.parameters ?? {}
    if (!isObject(parameters)) throw new Refusal('invalid_json', '"parameters" must be an object')
    const wanted = deviceFrom(template, parameters)
    await enrolments.enrol({ template, wanted, certificate, address }).catch(async (error) => {
      const event = { actor: claimantOf(template.name), action: 'device.provision', target: wanted.id }
      if (isRefusal(error)) await audit.refused({ ...event, details: { address } }, error)
      throw error
    })
    return { deviceConfiguration: {}, thingName: wanted.id }
  }
}
