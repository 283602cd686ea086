import { execFileSync } from 'node:child_process'
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from 'node:tls'
import t from 'tap'
import { parse } from 'yaml'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { ROOT } from '../../scripts/lib/run.js'
import { TestClient } from '../support/client.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { programMissing } from '../support/programs.js'
import { launch, NEEDS_HAPROXY } from '../support/proxies.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { ADMIN, ServerUnderTest, startTestServer } from '../support/server.js'
import { timeUntil } from './traffic.js'

const FILE = 'docker-compose.cluster.yml'
const BALANCER = readFileSync(join(ROOT, 'docker/haproxy.cfg'), 'utf8')
const skip = programMissing('docker-compose')

t.test(
  'the cluster file has a balancer, and two nodes that find a durable, private Redis through three Sentinels',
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
    const [nodes, [master, ...replicas], sentinels] = ['node-', 'redis-', 'sentinel-'].map(named)
    const address = master.networks.default.ipv4_address

    t.same([nodes.length, replicas.length, sentinels.length], [2, 2, 3])
    for (const { environment } of nodes) {
      t.has(resolveSettings({}, environment), {
        cluster: true,
        redisReplicas: 1,
        trustedProxies: [services.balancer.networks.default.ipv4_address],
        dataDir: '/data',
        host: '0.0.0.0',
        httpPort: 8080,
        redisUrl: 'redis+sentinel://sentinel-1,sentinel-2,sentinel-3/signalbox',
        tlsNames: ['hub.lan'],
        timezone: 'Europe/Berlin',
      })
    }
    t.same(
      services.balancer.ports.map(({ published }) => Number(published)),
      [8883, 8080, 8443],
    )
    const aliases = nodes.flatMap(({ networks }) => Object.values(networks).flatMap((each) => each.aliases))
    t.same(new Set(BALANCER.match(/node-\d\.\w+/g)), new Set(aliases), 'the balancer dials names that exist')
    for (const redis of [master, ...replicas]) t.match(commandOf(redis), '--appendonly yes --appendfsync always')
    for (const replica of replicas) t.match(commandOf(replica), `replicaof ${address} 6379`)
    for (const sentinel of sentinels) t.match(commandOf(sentinel), `sentinel monitor signalbox ${address} 6379 2`)
    for (const { ports } of [master, ...replicas, ...sentinels, ...nodes]) t.equal(ports, undefined)
    t.equal(new Set(Object.values(services).map(({ volumes }) => JSON.stringify(volumes))).size, 9, 'no shared volume')
  },
)

t.test(
  'its balancer spreads devices over the nodes, and passes over one that has stopped',
  { skip: NEEDS_HAPROXY.skip || redisMissing },
  async (t) => {
    const settings = { redisUrl: (await startRedis(t)).url, cluster: true, trustedProxies: '127.0.0.1' }
    const nodes = [await startTestServer(t, { settings }), await startTestServer(t, { settings })]
    const ports = { 8883: await freePort(), 8080: await freePort(), 8443: await freePort() }
    const schemes = { 8883: 'mqtts', 8080: 'http', 8443: 'https' }
    const config = BALANCER.replace('50000', '100')
      .replace('parse-resolv-conf', `nameserver unused 127.0.0.1:${await freePort()}`)
      .replace(/bind :(\d+)/g, (_, port) => `bind 127.0.0.1:${ports[port]}`)
      .replace(/node-(\d)\.\w+:(\d+)/g, (_, number, port) => {
        const its = nodes[number - 1].ports
        return `127.0.0.1:${its[schemes[port]]} port ${its.https}`
      })
    const file = join(scratchFolder(), 'haproxy.cfg')
    writeFileSync(file, config)
    await launch(t, 'haproxy', ['-db', '-f', file], ports[8443])
    const front = Object.assign(new ServerUnderTest(), { ports: { http: ports[8080] } })
    const logIn = (clientId) => {
      const client = new TestClient(connect({ host: '127.0.0.1', port: ports[8883], ca: nodes[0].caPem }))
      t.teardown(() => client.socket.destroy())
      return client.logIn({ clientId, username: ADMIN.name, password: ADMIN.token })
    }
    const connections = async () => (await front.ok('GET', '/nodes')).map((node) => node.connections)
    let count = 0
    const spread = async () => {
      await logIn(`device-${++count}`)
      return (await connections()).every((each) => each > 0)
    }
    // On a busy machine a node can miss the balancer's first check.
    await t.resolves(timeUntil(performance.now(), () => spread().catch(() => false)))
    await nodes[0].stop()
    await timeUntil(performance.now(), () => connections().catch(() => false))
    const [before] = await connections()
    await timeUntil(performance.now(), () => logIn('later').catch(() => false))
    t.same(await connections(), [before + 1])
  },
)
