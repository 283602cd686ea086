import type { Control, DescribedRecord, Description, Patches } from '../../access/description.js'
import type { Device, TopicLists } from '../../access/principals.js'
import { isRefusal } from '../../common/errors.js'
import { type JsonObject, own } from '../../common/json.js'
import { checkControl, checkReading } from './checks.js'
import type { Described, Firmware } from './firmware.js'

/* A description has three layers: what the firmware always does, what the device has said, and what its user has. */

export const BLANK: Description = {
  ...{ controls: {}, readings: {}, availability: [], availabilityMode: 'all' },
  ...{ reportTopics: [], commandTopics: [], unsupported: [] },
}

export function layered(firmware: Firmware, id: string, topic: string, known?: Partial<Description>): Description {
  const usual = { ...BLANK, ...firmware.describe({ id, topic }) }
  const controls = { ...usual.controls, ...known?.controls }
  return { ...usual, ...known, controls, readings: { ...usual.readings, ...known?.readings } }
}

export function withoutOverrides(device: Device, record: DescribedRecord, firmware: Firmware): Described {
  const topic = record.topic ?? ''
  return { ...layered(firmware, device.name, topic, record.known), device, firmware, topic }
}

export function describe(device: Device, record: DescribedRecord, firmware: Firmware): Described {
  const base = orBlank(device, record, firmware)
  const { controls = {}, readings = {}, ...whole } = record.overrides
  const unsupported = [...base.unsupported]
  const lay = <Item extends object>(
    items: Record<string, Item>,
    patches: Patches,
    find: (name: string) => Item | undefined,
    check: (name: string, item: unknown) => Item,
  ): Record<string, Item> => {
    const result = new Map(Object.entries(items))
    for (const [name, patch] of Object.entries(patches)) {
      try {
        if (patch) result.set(name, check(name, patched(find(name), patch)))
        else result.delete(name)
      } catch (error) {
        // A later announcement has changed what the override rested on.
        if (!isRefusal(error)) throw error
        result.delete(name)
        unsupported.push({ name, reason: `Its override no longer fits: ${error.message}` })
      }
    }
    return Object.fromEntries(result)
  }
  return {
    ...{ ...base, ...whole, unsupported },
    controls: lay(base.controls, controls, (name) => usualControl(base, name), checkControl),
    readings: lay(base.readings, readings, (name) => own(base.readings, name), checkReading),
  }
}

/** A plugin may have come to refuse a device that it once took. */
function orBlank(device: Device, record: DescribedRecord, firmware: Firmware): Described {
  try {
    return withoutOverrides(device, record, firmware)
  } catch (error) {
    if (!isRefusal(error)) throw error
    const unsupported = [{ name: device.name, reason: error.message }]
    return { ...BLANK, unsupported, device, firmware, topic: record.topic ?? '' }
  }
}

export function patched(item: object | undefined, patch: JsonObject): JsonObject {
  return Object.fromEntries(Object.entries({ ...item, ...patch }).filter(([, value]) => value !== null))
}

export function usualControl(described: Described, name: string): Control | undefined {
  const { controls, isComplete, firmware } = described
  return own(controls, name) ?? (isComplete ? undefined : firmware.controlNamed?.(name, described))
}

/** One that the device has, or may have. */
export function controlOf(described: Described, name: string): Control | undefined {
  const isOverridden = own(described.device.described?.overrides.controls ?? {}, name) !== undefined
  return isOverridden ? own(described.controls, name) : usualControl(described, name)
}

/** The filters on which it tells its state, without those of its availability, which it may share with others. */
export function stateFilters({ controls, readings, reportTopics }: Description): string[] {
  const named = [
    ...Object.values(controls).map(({ stateTopic }) => stateTopic),
    ...Object.values(readings).map(({ topic }) => topic),
  ]
  return [...new Set([...named.filter((topic) => topic !== undefined), ...reportTopics])]
}

export function reportFilters(description: Description): string[] {
  return [...new Set([...stateFilters(description), ...description.availability.map(({ topic }) => topic)])]
}

export function commandFilters({ controls, commandTopics }: Description): string[] {
  return [...new Set([...Object.values(controls).map(({ commandTopic }) => commandTopic), ...commandTopics])]
}

/** For a device that logs in as itself. */
export function rightsOf(described: Described): TopicLists {
  const more = described.firmware.rights?.(described)
  return {
    publish: [...reportFilters(described), ...(more?.publish ?? [])],
    subscribe: [...commandFilters(described), ...(more?.subscribe ?? [])],
  }
}

export function describedView(described: Described): object {
  const { controls, readings, availability, availabilityMode, unsupported, device } = described
  const { topic, carrier, model = null, overrides } = device.described as DescribedRecord
  return { topic, carrier, model, controls, readings, availability, availabilityMode, unsupported, overrides }
}
