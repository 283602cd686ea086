import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ensureBuilt } from './lib/compile.js'
import { ensureDependencies } from './lib/dependencies.js'
import { ROOT } from './lib/run.js'

await ensureDependencies({ dev: false })
await ensureBuilt()

// The program runs in this very process, so the signals that npm passes on reach it.
const main = join(ROOT, 'dist/cli/main.js')
process.argv.splice(1, 1, main)
await import(pathToFileURL(main))
