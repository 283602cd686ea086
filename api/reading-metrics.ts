import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Device } from '../access/principals.js'
import { eachNumber } from '../router/readings/values.js'
import type { Services } from './api.js'

export const PROMETHEUS_TEXT = 'text/plain; version=0.0.4; charset=utf-8'
const DEVICES_A_TURN = 200

/** The text in pieces, since a fleet's would not fit in memory. */
export async function* readingMetrics({ state, deviceViews }: Services, devices: Device[]): AsyncGenerator<string> {
  const online = async (device: Device): Promise<string> =>
    `signalbox_device_online{device="${device.name}"} ${Number(deviceViews.isOnline(device))}\n`
  const readings = async ({ name }: Device): Promise<string> => {
    // A series that came twice would be dropped, and "a.b" can be a key as well as a path.
    const lines = new Map<string, string>()
    eachNumber(await state.of(name), (field, value) => {
      const label = labelOf(field)
      lines.set(label, `signalbox_reading{device="${name}",field="${label}"} ${value}\n`)
    })
    return [...lines.values()].join('')
  }
  const families = [
    ['signalbox_device_online', 'Whether the device is online', online],
    ['signalbox_reading', "The latest value of a field in the device's state; a boolean is 0 or 1", readings],
  ] as const
  for (const [name, help, linesOf] of families) {
    yield `# HELP ${name} ${help}\n# TYPE ${name} gauge\n`
    for (let start = 0; start < devices.length; start += DEVICES_A_TURN) {
      yield (await Promise.all(devices.slice(start, start + DEVICES_A_TURN).map(linesOf))).join('')
      await nextTurn()
    }
  }
}

/** Going through bytes makes a lone surrogate what it will be on the wire. */
function labelOf(field: string): string {
  if (/^[\w./:-]*$/.test(field)) return field
  return Buffer.from(field).toString().replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n').replaceAll('\0', '\ufffd')
}
