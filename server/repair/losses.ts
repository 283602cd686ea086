import type { Span } from '../../persistence/backend.js'
import { overlapOf, under, unescapeKey } from '../../persistence/keys.js'
import type { Store } from '../../persistence/store.js'

/** What people call the records under each prefix, and whether the rest of a key is a name that they know. */
const KINDS: [prefix: string, what: string, isNamed?: true][] = [
  ['alert-rule/', 'alert rules'],
  ['alert/', 'alerts'],
  ['audit/', 'audit entries'],
  ['bridge/', 'bridges', true],
  ['channel/', 'alert channels', true],
  ['command-schemas/', 'command schemas'],
  ['command/', 'commands'],
  ['due/', 'timers of alerts, webhooks and sessions'],
  ['history-', 'telemetry history'],
  ['meta/signing-key', 'the key that signs commands'],
  ['mqtt/', 'subscriptions and queued messages'],
  ['panel/', 'panels'],
  ['principal/', 'devices and users', true],
  ['provisioning-template/', 'provisioning templates', true],
  ['reaction/', 'reactions'],
  ['retained/', 'retained messages', true],
  ['retry-policies/', 'retry policies'],
  ['role/', 'roles', true],
  ['schedule/', 'schedules'],
  ['session/', 'MQTT sessions', true],
  ['shadows/', 'shadows', true],
  ['telemetry/', 'latest readings', true],
  ['tls/authority', 'the CA'],
  ['tls/server', "the server's key"],
  ['usage/', 'usage sessions'],
  ['webhook-waiting/', 'waiting webhook calls'],
]
const MOST_NAMES = 20

/** A kind of record of which some may be missing. */
export interface Loss {
  what: string
  /** How many were found in earlier copies, which may be out of date, and the first of their names. */
  replaced: number
  names: string[]
}

export async function lossesIn(store: Store, gaps: Span[]): Promise<Loss[]> {
  const losses: Loss[] = []
  for (const [prefix, what, isNamed] of KINDS) {
    const spans = gaps.flatMap((gap) => overlapOf(gap, under(prefix)) ?? [])
    const loss: Loss = { what, replaced: 0, names: [] }
    for (const span of spans) {
      loss.replaced += await store.count(span)
      const limit = isNamed ? MOST_NAMES - loss.names.length : 0
      for (const { key } of await store.list({ ...span, limit, keysOnly: true }))
        loss.names.push(unescapeKey(key.slice(prefix.length)))
    }
    if (spans.length > 0) losses.push(loss)
  }
  return losses
}
