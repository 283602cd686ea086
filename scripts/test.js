import { parseArgs } from 'node:util'
import { ensureBuilt } from './lib/compile.js'
import { ensureDependencies } from './lib/dependencies.js'

await ensureDependencies({ dev: true })
await ensureBuilt()

// Imported only now, since what it needs may just have been installed.
const { runTests } = await import('./lib/test-runner.js')
const { values, positionals: paths } = parseArgs({ options: { cluster: { type: 'boolean' } }, allowPositionals: true })
if (values.cluster) process.env.TEST_CLUSTER = '1'
await runTests(paths.length > 0 ? paths : values.cluster ? ['test/broker', 'test/router'] : ['test'])
