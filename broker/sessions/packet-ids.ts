import { MAX_PACKET_ID } from '../wire/packets.js'

/*
 * Any node of a cluster may queue a message for a session, and picks its packet id as it does. So that two never pick
 * the same one, the node that has the client uses the lower ids, and each of the others a slot of its own above them.
 * One node's ids come round again in the order of the queue, which does no harm.
 */

const IDS_IN_A_SLOT = 512

export function highestOwnId(slots: number): number {
  return MAX_PACKET_ID - slots * IDS_IN_A_SLOT
}

export function idInSlot(slot: number, count: number): number {
  return highestOwnId(slot + 1) + 1 + (count % IDS_IN_A_SLOT)
}
