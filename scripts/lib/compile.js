import { createHash } from 'node:crypto'
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ensureDependencies } from './dependencies.js'
import { ROOT, run } from './run.js'

const STAMP = join(ROOT, 'dist/.built-from')
const SOURCE_FOLDERS = JSON.parse(readFileSync(join(ROOT, 'tsconfig.json'), 'utf8')).include

/** All that the steps read. A change to any of it makes the build stale. */
const INPUTS = [...SOURCE_FOLDERS, 'console', 'tsconfig.json', 'package-lock.json', 'scripts/lib']

/** Each is a script for Node and its arguments. */
const STEPS = [
  ['node_modules/typescript/bin/tsc'],
  ['node_modules/vite/bin/vite.js', 'build', '--config', 'scripts/lib/typebox.config.js', '--logLevel', 'warn'],
  ['node_modules/vite/bin/vite.js', 'build', 'console', '--logLevel', 'warn'],
]

export async function build() {
  await ensureDependencies({ dev: true })
  console.error('Building…')
  const digest = digestOfInputs()
  rmSync(STAMP, { force: true })
  for (const step of STEPS) await run(process.execPath, step)
  // So that "npx signalbox" works in a checkout.
  chmodSync(join(ROOT, 'dist/cli/main.js'), 0o755)
  writeFileSync(STAMP, digest)
}

export async function ensureBuilt() {
  if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== digestOfInputs()) await build()
}

// By content, since file times mean little after a checkout or on a board with no clock battery.
function digestOfInputs() {
  const hash = createHash('sha256')
  for (const file of INPUTS.flatMap(filesAt)) hash.update(`${file}\0`).update(readFileSync(join(ROOT, file)))
  return hash.digest('hex')
}

function filesAt(path) {
  const found = statSync(join(ROOT, path), { throwIfNoEntry: false })
  if (!found?.isDirectory()) return found ? [path] : []
  const names = readdirSync(join(ROOT, path)).sort()
  return names.flatMap((name) => filesAt(`${path}/${name}`))
}
