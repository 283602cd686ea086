import { spawnSync } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { importFaults, KNOW_OF_CLUSTER } from '../../scripts/lib/import-rules.js'
import { ROOT } from '../../scripts/lib/run.js'
import { scratchFolder } from '../support/folders.js'

function project(files) {
  const root = scratchFolder()
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, file)), { recursive: true })
    writeFileSync(join(root, file), text)
  }
  return root
}

t.test("imports down the layers, and of the broker's port, are allowed", async (t) => {
  const root = project({
    'cli/main.ts': "import '../api/a.js'\nimport '../broker/b.js'",
    'api/a.ts': "import type { Port } from '../broker/port.js'\nimport '../common/c.js'",
    'broker/b.ts': "import 'aedes'\nimport './port.js'",
    'broker/port.ts': "import '../common/c.js'",
    'common/c.ts': "// import '../cli/main.js'",
  })
  t.same(importFaults(root), [])
})

t.test('each kind of wrong import is named', async (t) => {
  for (const [file, text, target] of [
    ['access/a.ts', "import { x } from '../router/x.js'", 'router/x.js'],
    ['access/deep/a.ts', "import type { X } from '../../api/x.js'", 'api/x.js'],
    ['common/a.ts', "export * from '../persistence/x.js'", 'persistence/x.js'],
    ['router/a.ts', "await import('../broker/x.js')", 'broker/x.js'],
    ['broker/a.ts', "import '../access/x.js'", 'access/x.js'],
    ['agent/a.ts', "import '../persistence/x.js'", 'persistence/x.js'],
    ['console/a.tsx', "import '../common/x.js'", 'common/x.js'],
    ['cli/a.ts', "import { Aedes } from 'aedes'", 'aedes'],
  ]) {
    t.match(importFaults(project({ [file]: text })), [`${file} imports ${target},`], `${file}: ${text}`)
  }
})

t.test('a platform is named nowhere below it, and only the list imports it', async (t) => {
  const platforms = {
    'platforms/neo/index.ts': "import '../../router/r.js'",
    'platforms/biot/index.ts': '',
    'platforms/platforms.ts': "await import('./neo/index.js')",
    'router/r.ts': 'const OneOf = 1 // symbiotic',
    'platforms/a2b/index.ts': '',
  }
  t.same(importFaults(project(platforms)), [])
  for (const [file, text, fault] of [
    ['access/a.ts', "dialect === 'biot'", 'names the platform biot'],
    ['api/a.ts', 'const neoServices = 1', 'names the platform neo'],
    ['broker/a.ts', '// As BioT does', 'names the platform biot'],
    ['router/a.ts', '// As A2B does', 'names the platform a2b'],
    ['persistence/a.ts', 'const NEO_KEYS = 1', 'names the platform neo'],
    ['scheduler/neo-requests.ts', '', 'names the platform neo'],
    [
      'server/a.ts',
      "import '../platforms/neo/index.js'",
      "imports platforms/neo/index.ts, which is that platform's own",
    ],
    ['platforms/biot/a.ts', "import '../neo/index.js'", "imports platforms/neo/index.ts, which is that platform's own"],
  ]) {
    t.same(importFaults(project({ ...platforms, [file]: text })), [`${file} ${fault}`], `${file}: ${text}`)
  }
})

t.test('only a dozen files may ask whether there is a cluster', async (t) => {
  t.ok(KNOW_OF_CLUSTER.length <= 12)
  for (const text of ['nodes.isCluster', 'settings.cluster', 'nodes.others.length > 0', 'nodes.id !== undefined']) {
    const files = { 'router/a.ts': text, 'cluster/a.ts': text, [KNOW_OF_CLUSTER[0]]: text }
    t.match(importFaults(project(files)), { length: 1, 0: /^router\/a.ts asks whether there is a cluster/ }, text)
  }
  t.match(importFaults(project({ 'server/a.ts': "import '../cluster/open.js'" })), [/asks whether/])
})

t.test('a cycle fails the command, which prints the way round', async (t) => {
  const root = project({ 'api/a.ts': "import './b.js'", 'api/b.ts': "import type { A } from './a.js'" })
  const { status, stderr } = spawnSync(process.execPath, [join(ROOT, 'scripts/check-imports.js'), root])
  t.equal(status, 1)
  t.equal(stderr.toString(), 'Import cycle: api/a.ts → api/b.ts → api/a.ts\n')
})
