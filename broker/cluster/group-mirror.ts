import { sharedFilterOf } from '../../common/topics.js'
import { Change } from '../../persistence/change.js'
import type { Cluster } from '../../persistence/cluster/cluster.js'
import type { Store } from '../../persistence/store.js'
import type { Gate } from '../port.js'
import { NO_RIGHTS, Session } from '../sessions/session.js'
import type { SessionRecord } from '../sessions/session-keys.js'
import type { Subscriptions } from '../sessions/subscriptions.js'
import type { Subscription } from '../wire/client-packets.js'

type Member = [record: SessionRecord, shared: Subscription[]]

interface Parts {
  cluster: Cluster
  store: Store
  gate: Gate
  subscriptions: Subscriptions
}

/**
 * The node that takes a message chooses each group's member, so it must know them all. Persistent sessions are known
 * everywhere; for a clean one, the other nodes keep a stand-in.
 */
export async function mirrorGroups({ cluster, store, gate, subscriptions }: Parts): Promise<void> {
  const own = new Set<Session>()
  const standIns = new Map<string, Session>()

  function adopt([record, shared]: Member, nodeId: string): void {
    const session = standIns.get(record.id) ?? new Session(record, undefined)
    session.nodeId = nodeId
    session.rights = gate.rightsOf(record.principal, record.clientId) ?? NO_RIGHTS
    subscriptions.forgetAll(session)
    for (const subscription of shared) subscriptions.add(session, subscription)
    if (shared.length > 0) standIns.set(record.id, session)
    else standIns.delete(record.id)
  }

  function replaceAll(members: Member[], nodeId: string): void {
    for (const session of standIns.values()) if (session.nodeId === nodeId) adopt([session.record, []], nodeId)
    for (const member of members) adopt(member, nodeId)
  }

  function applyRights(): void {
    for (const session of standIns.values()) {
      const { principal, clientId } = session.record
      subscriptions.setRights(new Change(), session, gate.rightsOf(principal, clientId) ?? NO_RIGHTS)
    }
  }

  const tellAll = (): void => cluster.tell('group-members', Array.from(own, memberOf))
  subscriptions.onGroupsChanged = (session) => {
    const member = memberOf(session)
    if (member[1].length > 0) own.add(session)
    else own.delete(session)
    cluster.tell('group-member', member)
  }
  cluster.on<Member>('group-member', adopt)
  cluster.on<Member[]>('group-members', replaceAll)
  cluster.on('group-members-wanted', tellAll)
  cluster.members.left.listen((nodeId) => replaceAll([], nodeId))
  gate.changed.listen(applyRights)
  gate.guestsChanged.listen(applyRights)
  store.recovered.listen(() => {
    tellAll()
    cluster.tell('group-members-wanted', null)
  })
  cluster.tell('group-members-wanted', null)
  await cluster.sync()
}

function memberOf({ record, subscriptions }: Session): Member {
  return [record, [...subscriptions.values()].filter(({ filter }) => sharedFilterOf(filter))]
}
