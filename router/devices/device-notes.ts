import type { Principals } from '../../access/principals.js'
import type { Notes } from '../../persistence/notes.js'

/** Loads notes that are kept by device id, and has each go with its device, also if a crash came between the two. */
export async function loadDeviceNotes<Value>(notes: Notes<Value>, principals: Principals): Promise<void> {
  await notes.load()
  for (const id of notes.ids()) if (!principals.device(id)) notes.set(id, undefined)
  principals.changed.listen((row, old) => {
    if (old?.kind === 'device' && row?.uid !== old.uid && notes.get(old.name) !== undefined)
      notes.set(old.name, undefined)
  })
}
