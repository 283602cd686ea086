import { isRefusal, Refusal } from '../../../common/errors.js'
import { isObject, type Json, type JsonObject } from '../../../common/json.js'
import { OneOf } from '../../../common/shapes.js'
import { type Static, Type } from '../../../common/typebox.js'
import { checker } from '../../../common/validation.js'
import { readRequest } from '../../../router/requests.js'
import type { Runtime } from '../../../runtime/runtime.js'

const LONGEST_STEP_MINUTES = 7 * 24 * 60
/** As a step timeout, it removes the timer. */
export const NO_STEP_TIMER = -1

const Flag = Type.Optional(Type.Boolean())
const Count = Type.Optional(Type.Integer())
const PROGRESS = {
  statusDetails: Type.Optional(
    Type.Unsafe<JsonObject>({ type: 'object', additionalProperties: { type: ['string', 'number', 'boolean'] } }),
  ),
  stepTimeoutInMinutes: Type.Optional(Type.Integer({ minimum: NO_STEP_TIMER, maximum: LONGEST_STEP_MINUTES })),
}
const Start = Type.Object(PROGRESS)
const Describe = Type.Object({ executionNumber: Count, includeJobDocument: Flag })
const Update = Type.Object({
  ...PROGRESS,
  status: OneOf(['IN_PROGRESS', 'SUCCEEDED', 'FAILED', 'REJECTED']),
  expectedVersion: Count,
  executionNumber: Count,
  includeJobExecutionState: Flag,
  includeJobDocument: Flag,
})
const [checkStart, checkDescribe, checkUpdate] = [checker(Start), checker(Describe), checker(Update)]
const checkToken = checker(Type.Object({ clientToken: Type.Optional(Type.String()) }))

export type Progress = Static<typeof Start>
export type DescribeRequest = Static<typeof Describe>
export type UpdateRequest = Static<typeof Update>

export type ErrorCode =
  | 'InvalidTopic'
  | 'InvalidJson'
  | 'InvalidRequest'
  | 'InvalidStateTransition'
  | 'ResourceNotFound'
  | 'VersionMismatch'
  | 'TerminalStateReached'

export type JobRequest = { clientToken?: string | undefined; jobId?: string | undefined } & (
  | { kind: 'list' }
  | { kind: 'start'; body: Progress }
  | { kind: 'describe'; body: DescribeRequest }
  | { kind: 'update'; body: UpdateRequest }
  | { kind: 'invalid'; code: ErrorCode; message: string }
)

/** A bad request is a request too, since its answer has to wait its turn. */
export function readJobRequest(topic: string, payload: Buffer, runtime: Runtime): JobRequest {
  let clientToken: string | undefined
  try {
    const body = fieldsOf(readRequest(payload, runtime) ?? {})
    clientToken = checkToken(body).clientToken
    if (body.stepTimeoutInMinutes === 0) throw new Refusal('invalid_request', '"stepTimeoutInMinutes" may not be 0')
    return { ...requestOn(topic.split('/').slice(4), body), clientToken }
  } catch (error) {
    if (!isRefusal(error)) throw error
    const code = error.code === 'invalid_json' ? 'InvalidJson' : 'InvalidRequest'
    return { kind: 'invalid', code, message: error.message, clientToken }
  }
}

/** Some SDKs write `null` for what they leave out. */
function fieldsOf(body: Json): JsonObject {
  if (!isObject(body)) throw new Refusal('invalid_json', 'The request must be a JSON object')
  return Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null))
}

function requestOn(levels: string[], body: JsonObject): JobRequest {
  const [jobId, verb] = levels
  if (levels.length === 1 && jobId === 'get') return { kind: 'list' }
  if (levels.length === 1 && jobId === 'start-next') return { kind: 'start', body: checkStart(body) }
  if (levels.length === 2 && verb === 'get') return { kind: 'describe', jobId, body: checkDescribe(body) }
  if (levels.length === 2 && verb === 'update') return { kind: 'update', jobId, body: checkUpdate(body) }
  return {
    kind: 'invalid',
    code: 'InvalidTopic',
    message: 'The requests are get, start-next, <jobId>/get and <jobId>/update',
  }
}
