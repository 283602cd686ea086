import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT, run } from './run.js'

/** Installs the locked packages unless they are there. Without `dev`, a production-only install is enough. */
export async function ensureDependencies({ dev }) {
  checkNodeVersion()
  if (isInstalled(dev)) return
  console.error('Installing dependencies…')
  // Native packages bring their binaries. Install scripts would only try to compile a test dependency on a 32-bit Pi.
  const args = ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']
  await run('npm', args, { shell: process.platform === 'win32' })
}

function checkNodeVersion() {
  const needed = readJson('package.json').engines.node.replace('>=', '')
  if (process.versions.node.localeCompare(needed, 'en', { numeric: true }) >= 0) return
  console.error(`Signalbox needs Node.js ${needed} or later, and this is ${process.versions.node}`)
  process.exit(1)
}

function isInstalled(dev) {
  // npm writes this record last, so an interrupted install has none.
  const installed = readJson('node_modules/.package-lock.json')?.packages ?? {}
  return Object.entries(readJson('package-lock.json').packages)
    .filter(([path, locked]) => path !== '' && !locked.optional && (dev || !(locked.dev || locked.devOptional)))
    .every(([path, locked]) => installed[path]?.version === locked.version)
}

function readJson(path) {
  try {
    return JSON.parse(readFileSync(join(ROOT, path), 'utf8'))
  } catch (error) {
    if (error.code !== 'ENOENT') throw error
  }
}
