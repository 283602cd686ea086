import { redisClient, startSentinel } from '../../cluster/sentinel.js'
import { timeUntil } from '../../cluster/traffic.js'
import { startRedis } from '../../support/redis.js'
import { Network } from './network.js'

const PASSWORD = 'secret'
const NAMES = ['redis-1', 'redis-2', 'redis-3']

/** A master, two replicas and three Sentinels as in docker-compose.cluster.yml, on a network that can be cut. */
export async function startRedisSet(t, nodeNames) {
  const network = new Network()
  const users = [...NAMES, ...nodeNames, 'sentinel'].flatMap((name) => [
    '--user',
    name,
    'on',
    `>${PASSWORD}`,
    '~*',
    '&*',
    '+@all',
  ])
  const servers = []
  for (const name of NAMES) {
    const { port, pointAt } = await network.addProxy(t, name)
    const settings = {
      masteruser: name,
      masterauth: PASSWORD,
      'replica-announce-port': port,
      'repl-diskless-sync-delay': 0,
    }
    const args = [...users, ...Object.entries(settings).flatMap(([flag, value]) => [`--${flag}`, String(value)])]
    if (servers[0]) args.push('--replicaof', '127.0.0.1', String(servers[0].port))
    const redis = await startRedis(t, { args })
    pointAt(redis.port)
    servers.push({ name, port, admin: redisClient(t, redis.port) })
  }
  const hasReplicas = async ({ admin }) => (await admin.info('replication')).match(/state=online/g)?.length === 2
  await timeUntil(performance.now(), () => hasReplicas(servers[0]))
  const login = { 'auth-user': 'sentinel', 'auth-pass': PASSWORD }
  const ports = await Promise.all([0, 1, 2].map(() => startSentinel(t, servers[0].port, login)))
  const sentinels = ports.map((port) => redisClient(t, port))

  /** The one that all Sentinels name, if they agree. */
  async function master() {
    const named = await Promise.all(
      sentinels.map((each) => each.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'signalbox')),
    )
    return servers.find(({ port }) => named.every(([, each]) => Number(each) === port))
  }

  /** Whether the next fault would be the only one. */
  async function isWhole() {
    const server = await master()
    if (!server || !(await hasReplicas(server))) return false
    const views = await Promise.all(sentinels.map((each) => each.info('sentinel')))
    return views.every((view) => /sentinel_tilt:0.*status=ok.*slaves=2,sentinels=3/s.test(view))
  }

  /** The old master keeps its other replica for a while, as when a cut heals in the middle of a failover. */
  const failOver = () => sentinels[2].call('SENTINEL', 'FAILOVER', 'signalbox').catch(() => false)

  const hosts = ports.map((port) => `127.0.0.1:${port}`).join(',')
  return {
    network,
    master,
    isWhole,
    failOver,
    urlFor: (name) => `redis+sentinel://${name}:${PASSWORD}@${hosts}/signalbox`,
  }
}
