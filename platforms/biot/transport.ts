import type { Clock } from '../../common/clock.js'
import type { Command } from '../../router/commands/command.js'
import { commandProperties } from '../../router/commands/properties.js'
import type { Dispatch, Transport } from '../../router/dialects/transport.js'
import { BIOT_UPDATES, biot, idInContext, metadataIn } from './dialect.js'
import type { BiotShadows, Slot } from './shadows.js'

/** A command goes through the shadow that is named after its type. */
export function shadowTransport(shadows: BiotShadows, clock: Clock): Transport {
  return {
    directFilter: BIOT_UPDATES,
    // The receipt goes with the shadow's own commit.
    settlesAnswers: true,
    whyUnsignable: 'Commands to a biot device go through its shadow, and cannot be signed',

    check(deviceId, type, payload) {
      shadows.check(deviceId, type, { metadata: { context: '-'.repeat(80), state: 'ACTIVE' }, data: payload })
    },

    async open(deviceId, commands) {
      const types = [...new Set(commands.map(({ type }) => type))]
      return dispatchTo(await Promise.all(types.map((type) => shadows.open(deviceId, type))), shadows, clock)
    },

    commandIn: async (deviceId, name) => heldBy(await shadows.open(deviceId, name)),
  }
}

function heldBy({ draft }: Slot): string | undefined {
  return idInContext('commandId', metadataIn(draft.shadow.state.desired).context)
}

function dispatchTo(slots: Slot[], shadows: BiotShadows, clock: Clock): Dispatch {
  const slotOf = ({ type }: Command): Slot => slots.find(({ name }) => name === type) as Slot
  const asRead = new Set(slots.map(({ draft }) => draft.shadow))
  return {
    isBlocked(command, open) {
      const { commandId, type } = command
      if (metadataIn(slotOf(command).draft.shadow.state.desired).state === 'SESSION_ACTIVE') return true
      // An answer through a shadow does not say which command it is for, so only one of a type may be out.
      return open().some((other) => other.type === type && other.attempts > 0 && other.commandId !== commandId)
    },

    send(change, command, peer, tracker) {
      const properties = commandProperties(biot, command, peer, clock.now())
      const slot = slotOf(command)
      // Another node's stop may be in the store before its news is here.
      if (asRead.has(slot.draft.shadow)) shadows.repeatIfUnheard(change, slot)
      shadows.desire(change, slot, biot.encode(command, clock.now()), { peer, tracker, properties })
    },

    finish(change, command) {
      const slot = slotOf(command)
      if (heldBy(slot) !== command.commandId) return
      const isDeviceDone = command.status === 'completed' || command.failure?.code === 'device_error'
      const start = biot.encode(command, clock.now())
      if (isDeviceDone) shadows.clear(slot)
      // A result after its cancelling finds the device stopped already.
      else if (metadataIn(slot.draft.shadow.state.desired).state !== 'IDLE')
        shadows.desire(change, slot, { ...start, metadata: { ...metadataIn(start), state: 'IDLE' } })
    },

    save(change) {
      for (const { draft } of slots) draft.save(change)
    },
  }
}
