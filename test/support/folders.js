import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const made = []
process.on('exit', () => {
  for (const folder of made) rmSync(folder, { recursive: true, force: true })
})

/** A new empty folder that goes when the test file ends. */
export function scratchFolder() {
  made.push(mkdtempSync(join(tmpdir(), 'signalbox-test-')))
  return made.at(-1)
}
