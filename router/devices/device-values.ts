import type { Principals } from '../../access/principals.js'
import type { LatestValues } from '../../runtime/latest-values.js'

/** Loads values that are kept by device id, and has each go with its device, also if a crash came between the two. */
export async function loadDeviceValues<Value>(values: LatestValues<Value>, principals: Principals): Promise<void> {
  await values.start()
  for (const id of values.ids()) if (!principals.device(id)) values.set(id, undefined)
  principals.changed.listen((row, old) => {
    // A node that finds another device under the id has been away, and the value is the new one's.
    if (old?.kind === 'device' && row?.kind !== 'device' && values.get(old.name) !== undefined)
      values.set(old.name, undefined)
  })
}
