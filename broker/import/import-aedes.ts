import { createHash } from 'node:crypto'
import { isRefusal, Refusal } from '../../common/errors.js'
import type { KeyedMutex } from '../../common/keyed-mutex.js'
import { quote } from '../../common/text.js'
import { topicFault } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import { envelopeOf } from '../delivery/envelope.js'
import type { Principal } from '../port.js'
import type { AedesImport, AedesImportResult, ImportedMessage } from './deployment.js'
import { IMPORTED, SessionImport, type SessionImportParts } from './session-import.js'

const READS_AT_ONCE = 500

interface Parts extends SessionImportParts {
  clientMutex: KeyedMutex
}

/** Takes over a deployment's retained messages and sessions, in one commit, to which `beforeCommit` may add. */
export async function importAedes(
  parts: Parts,
  input: AedesImport,
  beforeCommit: (change: Change, result: AedesImportResult) => void,
): Promise<AedesImportResult> {
  const { runtime, gate, clientMutex } = parts
  const { store, nodes } = runtime
  const owner: Principal = { kind: 'user', name: input.owner }
  if (!gate.rightsOf(owner, '')) throw new Refusal('unknown_user', `There is no user named ${quote(input.owner)}`)
  const clientIds = input.sessions.map(({ clientId }) => clientId)
  if (new Set(clientIds).size < clientIds.length) throw new Refusal('invalid_request', 'A client id is named twice')
  if (input.sessions.some(({ queue }) => queue.some((place) => place >= input.messages.length)))
    throw new Refusal('invalid_request', 'A queue names a message that is not given')

  const result: AedesImportResult = {
    retained: { copied: 0, kept: 0 },
    sessions: { created: 0, extended: 0, unchanged: 0 },
    subscriptions: 0,
    queuedMessages: 0,
    notCarriedOver: [],
  }
  const change = new Change()
  const release = await holdBack(clientMutex, clientIds)
  try {
    await store.settled()
    const sessions = new SessionImport(parts, { change, owner, messages: input.messages, result })
    await inPages(input.sessions, (session) => sessions.add(session))
    const known = new Set<ImportedMessage>()
    await inPages(input.retained, async (message) => {
      if (await store.get(markOf(message))) known.add(message)
    })
    // In the same step as the commit, or one could replace a message that is published meanwhile.
    for (const message of input.retained) {
      const reason =
        retainedFault(parts, owner, message) ?? addRetained(parts, change, message, known.has(message), result)
      if (reason) result.notCarriedOver.push({ what: `the retained message on ${quote(message.topic)}`, reason })
    }
    if (input.dryRun || change.writes.length === 0) {
      change.abandon()
      return result
    }
    beforeCommit(change, result)
    await store.commit(change)
  } catch (error) {
    change.abandon()
    throw error
  } finally {
    release()
  }
  await nodes.appliedEverywhere()
  return result
}

/** Keeps these clients from logging in, until the function that it gives is called. */
async function holdBack(clientMutex: KeyedMutex, clientIds: string[]): Promise<() => void> {
  let release = (): void => {}
  const released = new Promise<void>((resolve) => {
    release = resolve
  })
  const hold = (clientId: string): Promise<void> =>
    new Promise((isHeld) => {
      void clientMutex.run(clientId, () => {
        isHeld()
        return released
      })
    })
  await Promise.all(clientIds.map(hold))
  return release
}

/** Lets other work in between the pages. */
async function inPages<Item>(items: Item[], add: (item: Item) => Promise<void>): Promise<void> {
  for (let start = 0; start < items.length; start += READS_AT_ONCE) {
    const outcomes = await Promise.allSettled(items.slice(start, start + READS_AT_ONCE).map(add))
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
    await new Promise(setImmediate)
  }
}

/** Without this mark, a second run would bring back a retained message that has been cleared since. */
function markOf({ topic, payload }: ImportedMessage): string {
  return `${IMPORTED}retained/${createHash('sha256').update(`${topic}\0${payload}`).digest('base64url')}`
}

function retainedFault(
  { runtime, gate, dispatcher }: Parts,
  owner: Principal,
  { topic, payload }: ImportedMessage,
): string | undefined {
  const bytes = Buffer.byteLength(payload, 'base64')
  const fault = bytes === 0 ? 'it is empty' : topicFault(topic)
  if (fault) return fault
  if (!gate.rightsOf(owner, '')?.mayPublish(topic)) return `${owner.name} may not publish there`
  if (dispatcher.routes.of(topic).isEchoPrevented) return 'nothing is retained on that topic here'
  return bytes > runtime.limits.maxPacketBytes ? 'it is too large (SIGNALBOX_MAX_PACKET_BYTES)' : undefined
}

/** Returns the refusal, if there is no room for it. */
function addRetained(
  { dispatcher }: Parts,
  change: Change,
  message: ImportedMessage,
  isKnown: boolean,
  result: AedesImportResult,
): string | undefined {
  const { topic, payload, qos } = message
  const envelope = envelopeOf({ topic, payload: Buffer.from(payload, 'base64'), qos, retain: true }, 0)
  try {
    result.retained[!isKnown && dispatcher.retained.stageIfAbsent(change, envelope) ? 'copied' : 'kept']++
  } catch (error) {
    if (isRefusal(error, 'too_large')) return error.message
    throw error
  }
  if (!isKnown) change.put(markOf(message), '')
  return undefined
}
