import { MOST_NODES } from '../../persistence/cluster/membership.js'
import { MAX_PACKET_ID } from '../wire/packets.js'

/*
 * Any node of a cluster may queue a message for a session, and picks its packet id as it does. So that two never pick
 * the same one, the node that has the client uses the lower ids, and each of the others a slot of its own above them.
 * One node's ids come round again in the order of the queue, which does no harm.
 */

const IDS_IN_A_SLOT = 512
export const HIGHEST_OWN_ID = MAX_PACKET_ID - MOST_NODES * IDS_IN_A_SLOT

export function idInSlot(slot: number, count: number): number {
  return HIGHEST_OWN_ID + 1 + slot * IDS_IN_A_SLOT + (count % IDS_IN_A_SLOT)
}
