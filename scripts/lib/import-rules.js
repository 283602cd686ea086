import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, posix, sep } from 'node:path'
import ts from 'typescript'

const BROKER_PORT = 'broker/port.ts'

/** The folders and files that each folder may import, beside itself. */
const MAY_IMPORT = {
  cli: [
    'demo',
    'server',
    'api',
    'scheduler',
    'router',
    'access',
    'runtime',
    'persistence',
    'common',
    'broker',
    'agent',
  ],
  demo: ['server', 'platforms', 'scheduler', 'common', 'agent'],
  server: [
    'cluster',
    'platforms',
    'api',
    'scheduler',
    'router',
    'access',
    'runtime',
    'persistence',
    'common',
    'broker',
  ],
  cluster: ['broker', 'runtime', 'persistence', 'common'],
  platforms: ['api', 'scheduler', 'router', 'access', 'runtime', 'persistence', 'common', BROKER_PORT],
  api: ['scheduler', 'router', 'access', 'runtime', 'persistence', 'common', BROKER_PORT],
  scheduler: ['router', 'access', 'runtime', 'persistence', 'common', BROKER_PORT],
  router: ['access', 'runtime', 'persistence', 'common', BROKER_PORT],
  access: ['runtime', 'persistence', 'common', BROKER_PORT],
  runtime: ['persistence', 'common'],
  persistence: ['common', BROKER_PORT],
  common: [],
  broker: ['runtime', 'persistence', 'common'],
  agent: ['common'],
  console: [],
}

/** No file in these may name a platform, even in a comment. */
const NEUTRAL = ['access', 'api', 'broker', 'cluster', 'persistence', 'router', 'runtime', 'scheduler']
/** Every device's shadows and presence use AWS's topics and wording, so this name is not one platform's alone. */
const COMMON_NAMES = ['aws']
/** The package's declarations hold none of the broker's, so this names Aedes's type itself. */
const PLUGIN_TYPES = 'server/plugins/types.ts'
const PLATFORM_LIST = 'platforms/platforms.ts'

/** Outside cluster/, only these may tell a cluster from a lone server. Keep them to a dozen. */
export const KNOW_OF_CLUSTER = [
  'broker/connections/connected-clients.ts',
  'broker/delivery/dispatcher.ts',
  'broker/delivery/retained-index.ts',
  'broker/inspection/client-directory.ts',
  'broker/sessions/sessions.ts',
  'broker/sessions/subscriptions.ts',
  'persistence/redis/claim.ts',
  'router/devices/activity.ts',
  'runtime/nodes.ts',
  'server/node.ts',
  'server/runtime.ts',
  'server/settings/schema.ts',
]
/** The flag, the setting, the broker's sockets for the cluster, an import, and the ways to tell by the nodes' ids. */
const ASKS_FOR_CLUSTER =
  /\bisCluster\b|\.cluster\b|\botherNodes\b|\/cluster\/|\bnodes\.others\.length|\bnodes\.(id|leader) [!=]== undefined/

/** Every import under `root` that breaks the layering, in words. Imports of types count too. */
export function importFaults(root) {
  const files = Object.keys(MAY_IMPORT).flatMap((folder) => sourcesIn(root, folder))
  const graph = new Map(files.map((file) => [file, []]))
  const faults = []
  for (const file of files) {
    for (const { fileName: specifier } of ts.preProcessFile(readFileSync(join(root, file), 'utf8')).importedFiles) {
      if (specifier.startsWith('.')) {
        const target = resolve(file, specifier, graph)
        graph.get(file).push(target)
        if (!isAllowed(file, target)) faults.push(`${file} imports ${target}, which ${folderOf(file)}/ may not`)
        else if (reachesIntoPlatform(file, target))
          faults.push(`${file} imports ${target}, which is that platform's own`)
      } else if (/^aedes($|[/-])/.test(specifier) && folderOf(file) !== 'broker' && file !== PLUGIN_TYPES) {
        faults.push(`${file} imports ${specifier}, which only broker/ may`)
      }
    }
  }
  return [
    ...faults,
    ...namedPlatforms(root, files),
    ...askingForCluster(root, files),
    ...cyclesIn(graph).map((cycle) => `Import cycle: ${cycle.join(' → ')}`),
  ]
}

function sourcesIn(root, folder) {
  if (!existsSync(join(root, folder))) return []
  return readdirSync(join(root, folder), { recursive: true })
    .filter((name) => /\.tsx?$/.test(name))
    .map((name) => `${folder}/${name.replaceAll(sep, '/')}`)
    .sort()
}

function resolve(file, specifier, graph) {
  const path = posix.join(posix.dirname(file), specifier)
  const stem = path.replace(/\.jsx?$/, '')
  return [`${stem}.ts`, `${stem}.tsx`].find((source) => graph.has(source)) ?? path
}

function folderOf(file) {
  return file.split('/')[0]
}

function isAllowed(file, target) {
  const allowed = [folderOf(file), 'package.json', ...MAY_IMPORT[folderOf(file)]]
  return allowed.includes(folderOf(target)) || allowed.includes(target)
}

function platformOf(file) {
  return /^platforms\/([^/]+)\//.exec(file)?.[1]
}

/** Only the list may, so that a platform goes with its folder and its line there. */
function reachesIntoPlatform(file, target) {
  return platformOf(target) !== undefined && platformOf(target) !== platformOf(file) && file !== PLATFORM_LIST
}

function namedPlatforms(root, files) {
  const names = [...new Set(files.map(platformOf))].filter((name) => name && !COMMON_NAMES.includes(name))
  return files
    .filter((file) => NEUTRAL.includes(folderOf(file)))
    .flatMap((file) => {
      const words = wordsIn(`${file} ${readFileSync(join(root, file), 'utf8')}`)
      return names.filter((name) => words.has(name)).map((name) => `${file} names the platform ${name}`)
    })
}

function askingForCluster(root, files) {
  return files
    .filter((file) => !['cluster', 'console'].includes(folderOf(file)) && !KNOW_OF_CLUSTER.includes(file))
    .filter((file) => ASKS_FOR_CLUSTER.test(readFileSync(join(root, file), 'utf8')))
    .map((file) => `${file} asks whether there is a cluster. Use what runtime/ gives to a lone server too`)
}

/** Whole words and the parts of names in camel case, so that "BioT" and "neoServices" count and "OneOf" does not. */
function wordsIn(text) {
  const words = [
    ...text.matchAll(/[A-Za-z]+/g),
    ...text.matchAll(/[A-Za-z0-9]+/g),
    ...text.matchAll(/[A-Z]?[a-z]+|[A-Z]+(?![a-z])/g),
  ]
  return new Set(words.map(([word]) => word.toLowerCase()))
}

function cyclesIn(graph) {
  const cycles = []
  const finished = new Set()
  const visit = (file, trail) => {
    if (finished.has(file)) return
    if (trail.includes(file)) {
      cycles.push([...trail.slice(trail.indexOf(file)), file])
      return
    }
    for (const target of new Set(graph.get(file))) visit(target, [...trail, file])
    finished.add(file)
  }
  for (const file of graph.keys()) visit(file, [])
  return cycles
}
