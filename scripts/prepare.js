import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { build, ensureBuilt } from './lib/compile.js'
import { ROOT } from './lib/run.js'

// npm runs this before it packs, and after every install in a checkout, which is how an install from git gets built.
const command = process.env.npm_command

if (command === 'pack' || command === 'publish') {
  // The compiler leaves behind what it made from sources that have since gone.
  rmSync(join(ROOT, 'dist'), { recursive: true, force: true })
  await build()
} else if (command === 'install' && existsSync(join(ROOT, 'node_modules/typescript'))) {
  await ensureBuilt()
}
