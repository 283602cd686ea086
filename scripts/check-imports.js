import { importFaults } from './lib/import-rules.js'
import { ROOT } from './lib/run.js'

const faults = importFaults(process.argv[2] ?? ROOT)
for (const fault of faults) console.error(fault)
if (faults.length > 0) process.exitCode = 1
else console.log('Imports point one way, with no cycles.')
