import type { Device } from '../../access/principals.js'
import { timeOrNull } from '../../common/time.js'
import type { Presence } from '../presence/presence.js'
import type { Activity } from './activity.js'
import type { DeviceState } from './device-state.js'

interface Parts {
  presence: Presence
  activity: Activity
  state: DeviceState
}

/** A device as the API shows it: its registration and what is known of it, with no secret. */
export class DeviceViews {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  isOnline(device: Device): boolean {
    return this.#parts.presence.isOnline(device.name)
  }

  async of(device: Device): Promise<object> {
    const { activity, state } = this.#parts
    const { name: id, label, dialect, groups, topics, minCommandIntervalMs, completeOn, signCommands } = device
    return {
      id,
      name: label,
      dialect,
      groups,
      topics,
      minCommandIntervalMs,
      completeOn,
      signCommands,
      certificate: device.certificate,
      createdAt: device.createdAt,
      online: this.isOnline(device),
      lastSeenAt: timeOrNull(activity.lastSeen.get(id)),
      state: await state.of(id),
      operations: activity.operations.get(id) ?? [],
      problems: activity.problems.get(id) ?? [],
    }
  }
}
