import assert from 'node:assert/strict'
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'
import { checkExamplePlugins } from './lib/example-plugins.js'
import { ROOT } from './lib/run.js'

// Installs the last commit as users do, from a tarball and from a git URL, and uses each. It needs the npm registry.

const MINUTE = 60_000
/** All that is on the PATH, so nothing can be compiled. The last three are for git's own scripts. */
const PROGRAMS = ['node', 'npm', 'git', 'sh', 'sed', 'basename', 'uname']
const WANTED =
  /^(package\.json|README\.md|LICENSE|deploy\/[\w-]+\.service|signalbox\.schema\.json|examples\/(plugins\/.+|greenhouse\.yaml)|dist\/(console\/.+|.+\.js|server\/(index|plugins\/types)\.d\.ts))$/
/** Newer npm lists each dependency that has an install script, though these run without theirs. Nor has a git URL a checksum. */
const UNAVOIDABLE =
  /install-scripts($| \d+ packages? ha| Run | +(lmdb|msgpackr-extract|koffi)@)|skipping integrity check for git/

const USER_PROGRAM = `
import { type Plugin, type Server, startServer } from 'signalbox'

const ping: Plugin = async ({ aedes, http, addDialect, log }) => {
  aedes.authenticate = (client, username, _password, done) => {
    if (username === 'guest') client.role = 'viewer'
    done(null, true)
  }
  http.get('/ping', { config: { access: 'user' } }, async () => 'pong')
  // @ts-expect-error
  const incomplete = () => addDialect({ name: 'acme' })
  return () => log.info('Stopped')
}

const ports = { mqttPort: 0, mqttsPort: 0, httpPort: 0, httpsPort: 'off' } as const
const server: Server = await startServer({ ...ports, dataDir: 'data', host: '127.0.0.1', commandRate: 0, plugins: [ping] })
const reply = await fetch(server.urls.http + '/devices', {
  method: 'POST',
  headers: { authorization: 'Bearer ' + server.adminToken },
  body: '{"id": "pump"}',
})
const pong = await fetch(server.urls.http + '/plugins/ping', { headers: { authorization: 'Bearer ' + server.adminToken } })
if ((await pong.text()) !== 'pong') throw new Error("The plugin's route gave " + pong.status)
if (server.aedes.connectedClients !== 0) throw new Error('The result has no Aedes')
await server.stop()
if (reply.status !== 201) throw new Error('Adding a device gave ' + reply.status)

// @ts-expect-error
export const mistake = () => startServer({ httpPort: true })
`

const work = mkdtempSync(join(tmpdir(), 'signalbox-package-'))
process.on('exit', () => rmSync(work, { recursive: true, force: true }))
const env = { ...process.env, PATH: barePath(), npm_config_prefer_offline: 'true' }

function barePath() {
  const bin = join(work, 'bin')
  mkdirSync(bin)
  for (const name of PROGRAMS) {
    const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, name))
    symlinkSync(candidates.find(existsSync) ?? assert.fail(`${name} is not installed`), join(bin, name))
  }
  return bin
}

function run(cwd, [command, ...args], timeout = 10 * MINUTE) {
  return execFileSync(command, args, { cwd, env, timeout, stdio: ['ignore', 2, 2] })
}

function pack() {
  run(work, ['git', 'clone', '--quiet', ROOT, 'clone'])
  run(join(work, 'clone'), ['npm', 'pack', '--loglevel=error', '--pack-destination', work])
  const tarball = readdirSync(work).find((name) => name.endsWith('.tgz'))
  return join(work, tarball)
}

function install(name, source) {
  const project = join(work, name)
  mkdirSync(project)
  writeFileSync(join(project, 'package.json'), '{"type": "module", "private": true}')
  npmInstall(project, source)
  return project
}

function npmInstall(project, source) {
  const args = ['install', '--engine-strict', '--no-audit', '--no-fund', '--loglevel=warn', source]
  const { status, stderr } = spawnSync('npm', args, { cwd: project, env, timeout: 10 * MINUTE, encoding: 'utf8' })
  assert.equal(status, 0, stderr)
  const warnings = stderr.split('\n').filter((line) => /^npm warn/i.test(line) && !UNAVOIDABLE.test(line))
  assert.deepEqual(warnings, [], 'The install prints warnings')
}

function checkFiles(project) {
  const folder = join(project, 'node_modules/signalbox')
  const files = readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name).slice(folder.length + 1))
    .filter((file) => !file.startsWith('node_modules/'))
  const extras = files.filter((file) => !WANTED.test(file))
  assert.deepEqual(extras, [], 'The package holds files that it does not need')
  for (const file of ['LICENSE', 'deploy/signalbox.service', 'signalbox.schema.json'])
    assert.ok(files.includes(file), `${file} is missing`)
  return files.sort()
}

async function checkDemo(project) {
  const options = { cwd: project, env, stdio: ['ignore', 'pipe', 2], timeout: MINUTE, killSignal: 'SIGKILL' }
  const demo = spawn(join(project, 'node_modules/.bin/signalbox'), ['demo', '--http-port', '0'], options)
  const exited = once(demo, 'exit')
  const link = new Promise((resolve) => {
    createInterface(demo.stdout).on('line', (line) => line.includes('#token=') && resolve(new URL(line.trim())))
  })
  try {
    const url = await Promise.race([link, exited])
    assert.ok(url instanceof URL, 'The demo ended before it gave its address')
    const headers = { authorization: `Bearer ${url.hash.replace('#token=', '')}` }
    const get = async (path) => {
      const reply = await fetch(new URL(path, url), { headers })
      assert.equal(reply.status, 200, `${path} gave ${reply.status}`)
      return reply.text()
    }
    const assets = [...(await get('/console/')).matchAll(/(?:src|href)="([^"]+)"/g)].map(([, path]) => path)
    assert.match(assets.join(' '), /\.js\b/, "The console's page has no script")
    for (const path of [...assets, '/docs']) await get(path)
    assert.ok(JSON.parse(await get('/devices')).length > 0, 'The demo has no devices')
  } finally {
    demo.kill()
  }
  assert.deepEqual(await exited, [0, null], 'The demo did not stop cleanly')
}

/** The project asks for no types for Node, and the program fails by its time limit if anything outlives `stop()`. */
function checkEmbedding(project) {
  const compilerOptions = { strict: true, skipLibCheck: false, module: 'NodeNext', target: 'ES2022', types: [] }
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['use.ts'] }))
  writeFileSync(join(project, 'use.ts'), USER_PROGRAM)
  run(project, ['node', join(work, 'clone/node_modules/typescript/bin/tsc')])
  run(project, ['node', 'use.js'], MINUTE / 4)
}

const sources = { tarball: pack(), git: `git+${pathToFileURL(join(work, 'clone'))}` }
const contents = []
for (const [name, source] of Object.entries(sources)) {
  const project = install(`from-${name}`, source)
  contents.push(checkFiles(project))
  await checkDemo(project)
  checkEmbedding(project)
  npmInstall(project, 'jose')
  await checkExamplePlugins(project, env)
  console.log(
    `From ${name}: ${contents.at(-1).length} files. The demo, the console, startServer and the example plugins work.`,
  )
}
assert.deepEqual(contents[1], contents[0], 'The two installs differ')
