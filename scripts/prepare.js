import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { build, ensureBuilt } from './lib/compile.js'
import { ROOT } from './lib/run.js'

// An install from git gets built by the "npm install" that npm runs in its clone. "npm ci" is left unbuilt.
// That runs this as "postprepare", since npm warns all who install a package that has a "prepare".
const command = process.env.npm_command

if (command === 'pack' || command === 'publish') {
  // The compiler leaves behind what it made from sources that have since gone.
  rmSync(join(ROOT, 'dist'), { recursive: true, force: true })
  await build()
} else if (command === 'install' && existsSync(join(ROOT, 'node_modules/typescript'))) {
  await ensureBuilt()
}
