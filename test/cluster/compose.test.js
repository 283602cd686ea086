import { execFileSync } from 'node:child_process'
import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { parse } from 'yaml'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { ROOT } from '../../scripts/lib/run.js'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'

const FILE = 'docker-compose.cluster.yml'
const skip = programMissing('docker-compose')

t.test(
  'the cluster file has two nodes that find a durable, private Redis through three Sentinels',
  { skip },
  async (t) => {
    const cwd = scratchFolder()
    for (const name of ['docker', FILE]) cpSync(join(ROOT, name), join(cwd, name), { recursive: true })
    const forTheHost = ['DATA_DIR=./data', 'HOST=192.168.1.20', 'REDIS_URL=redis://localhost', 'HTTP_PORT=9090']
    const lines = ['TLS_NAMES=hub.lan', 'TIMEZONE=Europe/Berlin', ...forTheHost]
    writeFileSync(join(cwd, '.env'), lines.map((line) => `SIGNALBOX_${line}\n`).join(''))
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('SIGNALBOX_')))
    const { services } = parse(execFileSync('docker-compose', ['-f', FILE, 'config'], { cwd, env, encoding: 'utf8' }))
    const named = (prefix) =>
      Object.entries(services).flatMap(([name, each]) => (name.startsWith(prefix) ? [each] : []))
    const commandOf = ({ command }) => [command].flat().join(' ')
    const [nodes, [master, replica], sentinels] = ['node-', 'redis-', 'sentinel-'].map(named)
    const address = master.networks.default.ipv4_address

    t.same([nodes.length, sentinels.length], [2, 3])
    for (const { environment } of nodes) {
      t.has(resolveSettings({}, environment), {
        cluster: true,
        dataDir: '/data',
        host: '0.0.0.0',
        httpPort: 8080,
        redisUrl: 'redis+sentinel://sentinel-1,sentinel-2,sentinel-3/signalbox',
        tlsNames: ['hub.lan'],
        timezone: 'Europe/Berlin',
      })
    }
    t.equal(new Set(nodes.flatMap(({ ports }) => ports.map(({ published }) => published))).size, 6)
    for (const redis of [master, replica]) t.match(commandOf(redis), '--appendonly yes --appendfsync always')
    t.match(commandOf(replica), `replicaof ${address} 6379`)
    for (const sentinel of sentinels) t.match(commandOf(sentinel), `sentinel monitor signalbox ${address} 6379 2`)
    for (const { ports } of [master, replica, ...sentinels]) t.equal(ports, undefined)
    t.equal(new Set(Object.values(services).map(({ volumes }) => JSON.stringify(volumes))).size, 7, 'no shared volume')
  },
)
