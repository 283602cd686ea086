import type { KeyObject } from 'node:crypto'
import { messageOf } from '../../common/errors.js'
import type { JsonObject } from '../../common/json.js'
import { hasGoodSignature } from '../../common/signatures.js'
import { quote } from '../../common/text.js'
import { textOf, Unfit } from '../values.js'
import type { Entry, Journal } from './journal.js'
import { type Operation, perform } from './operations.js'

const LONGEST_ID = 256

interface Parts {
  deviceId: string
  signingKey: KeyObject | undefined
  journal: Journal
  operations: Operation[]
  log(line: string): void
}

export function failure(error: string): JsonObject {
  return { commandResponse: null, error }
}

/** Decides whether a command runs, and runs it at most once. */
export class Commands {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Returns the answer, if there is to be one. */
  take(topic: string, request: JsonObject): JsonObject | undefined {
    const { journal, log } = this.#parts
    // A scheduled operation has no commandId, and keeps its nonce when it is sent again.
    const id = textOf(request.commandId) || textOf(request.nonce)
    const earlier = journal.find(id)
    try {
      const issuedAt = this.#verify(topic, request, id)
      if (earlier) return this.#repeat(earlier, issuedAt)
      if (issuedAt !== undefined && issuedAt <= journal.horizon) {
        throw new Unfit('it was signed before the oldest command that this agent remembers, so it may be a replay')
      }
      if (id.length > LONGEST_ID) throw new Unfit(`its commandId is longer than ${LONGEST_ID} characters`)
      return id ? this.#runOnce({ id, issuedAt }, request) : this.#run(request)
    } catch (error) {
      log(`Refused a command: ${messageOf(error)}`)
      // A forged copy must not turn the real command's outcome into a failure.
      return earlier ? undefined : failure(`Refused: ${messageOf(error)}`)
    }
  }

  /** Returns when it was signed, if signatures are required. */
  #verify(topic: string, request: JsonObject, id: string): number | undefined {
    const { signingKey, deviceId } = this.#parts
    if (!signingKey) return undefined
    if (request.signature === undefined) throw new Unfit('it has no signature; turn on signCommands for this device')
    if (!hasGoodSignature(topic, request, signingKey)) {
      throw new Unfit('its signature does not fit: it was altered, or --signing-key is from another server')
    }
    if (request.deviceId !== deviceId) throw new Unfit('it was signed for another device')
    const issuedAt = Date.parse(textOf(request.issuedAt))
    if (!id || Number.isNaN(issuedAt)) throw new Unfit('it has no nonce or no issuedAt')
    return issuedAt
  }

  #repeat(earlier: Entry, issuedAt: number | undefined): JsonObject {
    const { journal, log } = this.#parts
    // The horizon must pass the retry's date too, or the retry could be replayed once the id is forgotten.
    if (issuedAt !== undefined && issuedAt > (earlier.issuedAt ?? 0)) journal.record({ ...earlier, issuedAt })
    log(`Did not run the command ${quote(earlier.id)} again`)
    return earlier.answer ?? failure('The agent stopped while it ran this command, and does not run it again')
  }

  #runOnce(entry: Entry, request: JsonObject): JsonObject {
    const { journal, log } = this.#parts
    try {
      journal.record(entry)
    } catch (error) {
      throw new Unfit(`it could not be recorded in --state-dir (${messageOf(error)})`)
    }
    entry.answer = this.#run(request)
    try {
      journal.record(entry)
    } catch (error) {
      log(`Could not record an answer in --state-dir: ${messageOf(error)}`)
    }
    return entry.answer
  }

  #run(request: JsonObject): JsonObject {
    try {
      return perform(this.#parts.operations, request)
    } catch (error) {
      this.#parts.log(`A command failed: ${messageOf(error)}`)
      return failure(messageOf(error))
    }
  }
}
