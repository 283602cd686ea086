import { type Feature, inOrder } from '../../common/feature.js'
import type { CommandServices } from '../commands/services.js'
import type { Activity } from '../devices/activity.js'
import type { DeviceState } from '../devices/device-state.js'
import { Adoption } from '../discovery/adoption.js'
import { Announced } from '../discovery/announced.js'
import { Discovery } from '../discovery/discovery.js'
import type { TelemetryIntake } from '../readings/telemetry-intake.js'
import { CatchUp } from './catch-up.js'
import { DescribedCommands } from './described-commands.js'
import { editDescription } from './edits.js'
import { Learning } from './learning.js'
import type { Parts, Reach } from './reach.js'
import { Reports } from './reports.js'

/** What acts on the messages of described devices, and finds new ones. */
export interface DescribedServices {
  describedCommands: DescribedCommands
  reports: Reports
  catchUp: CatchUp
  discovery: Discovery
  adoption: Adoption
}

export function createDescribedServices(
  given: Parts & Reach & CommandServices & { activity: Activity; state: DeviceState; intake: TelemetryIntake },
): [DescribedServices, Feature] {
  const { principals, devices, gate, audit } = given.access
  const parts = { ...given, principals, devices, gate, audit }
  const describedCommands = new DescribedCommands(parts)
  const reports = new Reports({ ...parts, commands: describedCommands, learning: new Learning(principals) })
  const catchUp = new CatchUp({ ...parts, reports })
  const announced = new Announced(given.runtime)
  const discovery = new Discovery({ ...parts, announced })
  const adoption = new Adoption({ ...parts, announced, discovery })
  const editing = { ...parts, announcedOn: discovery.announcedOn.bind(discovery) }
  devices.editDescription = (device, edit) => editDescription(editing, device, edit)
  return [
    { describedCommands, reports, catchUp, discovery, adoption },
    inOrder(describedCommands, reports, catchUp, discovery),
  ]
}
