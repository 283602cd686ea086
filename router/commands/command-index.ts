import type { Change } from '../../persistence/change.js'
import { FacetIndex, type Filing } from '../../persistence/facet-index.js'
import { keyPart } from '../../persistence/keys.js'
import type { Migration } from '../../persistence/migrations.js'
import { jsonOf } from '../../persistence/store.js'
import { type Command, isOpen } from './command.js'
import { OPEN, openOf, RECORDS } from './command-keys.js'

/* The commands that have ended. Open ones are few. */

/** Type, status. */
export const BY_KIND = new FacetIndex('command-by-kind')
/** Device, type, status. */
export const BY_DEVICE = new FacetIndex('command-by-device')
/** Device, type, status, and then each approving role. Only for those that needed approval. */
export const BY_APPROVERS = new FacetIndex('command-by-approvers')

export function indexEnded(change: Change, command: Command, filing: Filing): void {
  const { commandId, deviceId, type, status, approvers } = command
  BY_KIND.stage(change, [type, status], commandId, filing)
  BY_DEVICE.stage(change, [deviceId, type, status], commandId, filing)
  if (approvers) BY_APPROVERS.stage(change, [deviceId, type, status, ...approvers], commandId, filing)
}

/** Format 1 has an index and a total for each single facet, and does not list open commands by device. */
export const indexCommands: Migration = {
  name: 'index-commands',
  toFormat: 2,
  prefix: RECORDS,
  convert(change, page) {
    for (const command of page.map(jsonOf<Command>)) {
      const { commandId, deviceId, type, status } = command
      if (isOpen(command)) change.remove(OPEN + commandId).put(openOf(deviceId) + commandId, '')
      else indexEnded(change, command, 'in')
      change.remove(`command-device/${keyPart(deviceId)}/${commandId}`).remove(`command-status/${status}/${commandId}`)
      for (const total of [`device/${keyPart(deviceId)}`, `type/${keyPart(type)}`, `status/${status}`]) {
        change.remove(`command-total/${total}`)
      }
    }
  },
}
