import type { Device, Principals } from '../../access/principals.js'
import { Signal } from '../../common/signal.js'
import { timeOrNull } from '../../common/time.js'
import { describedView } from '../described/descriptions.js'
import type { Dialects } from '../dialects/dialects.js'
import type { Presence } from '../presence/presence.js'
import type { Shadows } from '../shadows/shadows.js'
import type { Activity } from './activity.js'
import type { DeviceState } from './device-state.js'

interface Parts {
  presence: Presence
  activity: Activity
  state: DeviceState
  dialects: Dialects
  principals: Principals
  shadows: Shadows
}

/** A device as the API shows it: its registration and what is known of it, with no secret. */
export class DeviceViews {
  /** Fires with the id of a device whose view, or one of whose shadows, has changed. */
  readonly changed = new Signal<[string]>()
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { principals, presence, activity, shadows } = this.#parts
    for (const source of [presence.changed, activity.changed]) source.listen((id) => this.changed.emit(id))
    shadows.updated.listen(({ thing }) => this.changed.emit(thing))
    principals.changed.listen((row, old) => {
      const principal = row ?? old
      if (principal?.kind === 'device') this.changed.emit(principal.name)
    })
  }

  isOnline(device: Device): boolean {
    return this.#parts.presence.isOnline(device.name)
  }

  hasControls(device: Device): boolean {
    return Object.values(this.#parts.dialects.descriptionOf(device)?.controls ?? {}).some(({ category }) => !category)
  }

  async of(device: Device): Promise<object> {
    const { activity, state } = this.#parts
    const { name: id, label, dialect, groups, topics, minCommandIntervalMs, completeOn, signCommands } = device
    const [lastSeenAt, current] = await Promise.all([activity.lastSeenAt(id), state.of(id)])
    const described = this.#parts.dialects.descriptionOf(device)
    return {
      id,
      name: label,
      dialect,
      groups,
      topics,
      telemetryTopic: this.#parts.dialects.of(device).telemetryFilter?.replace('+', id) ?? null,
      telemetryTopics: device.telemetryTopics ?? [],
      timeField: device.timeField ?? null,
      dialectTopics: this.#parts.dialects.topicsOf(device),
      ...(described && describedView(described)),
      minCommandIntervalMs,
      completeOn,
      signCommands,
      certificate: device.certificate,
      createdAt: device.createdAt,
      online: this.isOnline(device),
      lastSeenAt: timeOrNull(lastSeenAt),
      state: current,
      operations: activity.operations.get(id) ?? [],
      problems: activity.problems.get(id) ?? [],
    }
  }
}
