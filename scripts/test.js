import { ensureBuilt } from './lib/compile.js'
import { ensureDependencies } from './lib/dependencies.js'

await ensureDependencies({ dev: true })
await ensureBuilt()

// Imported only now, since tap may just have been installed.
const { runTests } = await import('./lib/test-runner.js')
runTests(process.argv.length > 2 ? process.argv.slice(2) : ['test'])
