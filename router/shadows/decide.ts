import { Refusal } from '../../common/errors.js'
import { absentShadow, applyPatch, type Shadow } from './document.js'
import { OverLimit } from './refusals.js'
import { deleteAccepted, getAccepted, type Occasion, updateAccepted, updateDelta, updateDocuments } from './replies.js'
import type { ShadowRequest, Update } from './requests.js'
import type { ShadowId } from './topics.js'

/**
 * By the last level of their topics, in the order of sending. Each is a function because most have no reader, and
 * building them costs more than the update.
 */
export interface Replies {
  delta?: () => object | undefined
  accepted: () => object
  documents?: () => object
}

/** `shadow` is the very object that was given, unless the request changed it. */
export type Decision = { shadow: Shadow } & ({ replies: Replies } | { refusal: Refusal })

export interface Context {
  id: ShadowId
  timestamp: number
  maxShadowBytes: number
  maxShadows: number
  /** Whether the thing may have one more shadow. */
  hasRoom: boolean
}

/** What a request does to a shadow, and how it is answered. */
export function decide(shadow: Shadow, request: ShadowRequest, context: Context): Decision {
  const { id, timestamp, maxShadowBytes, maxShadows, hasRoom } = context
  const occasion = { timestamp, clientToken: request.clientToken }
  if (request.kind === 'invalid') return { shadow, refusal: request.refusal }
  if (request.kind === 'update' && !shadow.exists && !hasRoom) {
    const message = `Too many shadows: a thing may have ${maxShadows} (SIGNALBOX_MAX_SHADOWS). Delete one first`
    return { shadow, refusal: new OverLimit('too_many_shadows', 'invalid_request', message) }
  }
  if (request.kind === 'update') return update(shadow, request, occasion, maxShadowBytes)
  if (!shadow.exists) {
    return { shadow, refusal: new Refusal('unknown_shadow', `No shadow exists with name: '${id.name ?? id.thing}'`) }
  }
  if (request.kind === 'get') return { shadow, replies: { accepted: () => getAccepted(shadow, occasion) } }
  return { shadow: absentShadow(shadow.version), replies: { accepted: () => deleteAccepted(shadow, occasion) } }
}

function update(shadow: Shadow, { patch, version }: Update, occasion: Occasion, maxBytes: number): Decision {
  const isCurrent = version === undefined || version === shadow.version || (version === 0 && !shadow.exists)
  if (!isCurrent) return { shadow, refusal: new Refusal('conflict', 'Version conflict') }

  const next = applyPatch(shadow, patch, occasion.timestamp)
  const bytes = sizeOf(next)
  // A shadow from before the limit was lowered can still be trimmed.
  if (bytes > maxBytes && bytes >= sizeOf(shadow)) {
    const cause = `the state would be ${bytes} bytes, and the most is ${maxBytes} (SIGNALBOX_MAX_SHADOW_BYTES)`
    return { shadow, refusal: new OverLimit('shadow_too_large', 'too_large', cause) }
  }
  return {
    shadow: next,
    replies: {
      // First, because one of AWS's SDKs drops a delta whose version it has already seen in `accepted`.
      delta: () => updateDelta(next, occasion),
      accepted: () => updateAccepted(patch, next, occasion),
      documents: () => updateDocuments(shadow, next, occasion),
    },
  }
}

function sizeOf({ state }: Shadow): number {
  return Buffer.byteLength(JSON.stringify(state))
}
