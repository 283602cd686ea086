import { ensureBuilt } from './lib/compile.js'
import { ensureDependencies } from './lib/dependencies.js'

await ensureDependencies({ dev: true })
await ensureBuilt()

// Imported only now, since what it needs may just have been installed.
const { runTests } = await import('./lib/test-runner.js')
await runTests(process.argv.length > 2 ? process.argv.slice(2) : ['test'])
