import { cpSync, existsSync, mkdirSync, mkdtempSync, realpathSync, renameSync, symlinkSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { output, show } from './programs.js'

const SUITE = 'bookworm'
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'signalbox')

/** An archive of what the Dockerfile expects of node:slim: a small Debian, Node.js, npm and the user `node`. */
export function standInBase() {
  const archive = join(CACHE, `base-${SUITE}-node-${process.version}-${process.arch}.tar`)
  if (existsSync(archive)) return archive
  mkdirSync(CACHE, { recursive: true })
  const work = mkdtempSync(join(CACHE, 'unfinished-'))
  const root = join(work, 'root')
  try {
    show('debootstrap', '--variant=minbase', SUITE, root)
    show('chroot', root, 'useradd', '--uid=1000', '--user-group', '--create-home', 'node')
    addNode(join(root, 'usr/local'))
    const unneeded = ['./dev/*', './var/cache/apt/*', './var/lib/apt/lists/*', './usr/share/doc', './usr/share/locale']
    show('tar', '-cf', join(work, 'base.tar'), ...unneeded.map((path) => `--exclude=${path}`), '-C', root, '.')
    renameSync(join(work, 'base.tar'), archive)
  } finally {
    // An interrupted debootstrap may leave /proc mounted in there.
    show('rm', '-rf', '--one-file-system', work)
  }
  return archive
}

function addNode(prefix) {
  const npm = join(realpathSync(output('sh', '-c', 'command -v npm')), '../..')
  cpSync(process.execPath, join(prefix, 'bin/node'))
  cpSync(npm, join(prefix, 'lib/node_modules/npm'), { recursive: true, dereference: true })
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(prefix, 'bin/npm'))
}
