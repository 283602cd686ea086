import { spawn } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { startRedis } from '../support/redis.js'
import { timeUntil } from './traffic.js'

const NAME = 'signalbox'
const PASSWORD = 'p@ss/word'

export function redisClient(t, port, password) {
  const client = new Redis({ port, host: '127.0.0.1', password, enableReadyCheck: false }).on('error', () => {})
  t.teardown(() => client.disconnect())
  return client
}

/** `settings` are Sentinel's for the master, and `more` further lines of its file. */
export async function startSentinel(t, masterPort, settings, more = () => []) {
  const port = await freePort()
  const dir = scratchFolder()
  const file = join(dir, 'sentinel.conf')
  // The times are those of docker-compose.cluster.yml.
  const lines = [
    `sentinel monitor ${NAME} 127.0.0.1 ${masterPort} 2`,
    ...Object.entries(settings).map(([name, value]) => `sentinel ${name} ${NAME} ${value}`),
    `sentinel down-after-milliseconds ${NAME} 2000`,
    `sentinel failover-timeout ${NAME} 5000`,
  ]
  writeFileSync(file, [`port ${port}`, 'bind 127.0.0.1', `dir ${dir}`, ...lines, ...more(port), ''].join('\n'))
  const child = spawn('redis-server', [file, '--sentinel'], { stdio: 'ignore' })
  const kill = () => child.kill('SIGKILL')
  process.on('exit', kill)
  t.teardown(kill)
  return port
}

/** A master, its replica and three Sentinels that know of both and of each other. */
export async function startSentinelSet(t) {
  const args = ['--requirepass', PASSWORD, '--masterauth', PASSWORD, '--repl-diskless-sync-delay', '0']
  const master = await startRedis(t, { args })
  const replica = await startRedis(t, { args: [...args, '--replicaof', '127.0.0.1', String(master.port)] })
  const admin = redisClient(t, master.port, PASSWORD)
  await timeUntil(performance.now(), async () => (await admin.info('replication')).includes('state=online'))
  const ports = await Promise.all([0, 1, 2].map(() => startSentinel(t, master.port, { 'auth-pass': PASSWORD })))
  const sentinels = ports.map((port) => redisClient(t, port))
  const hosts = ports.map((port) => `127.0.0.1:${port}`).join(',')
  return {
    master,
    replica,
    sentinels,
    url: `redis+sentinel://:${encodeURIComponent(PASSWORD)}@${hosts}/${NAME}/2`,
    /** Resolves once the replica has all that the master has now. */
    async replicated() {
      await admin.set('mark', '')
      await admin.wait(1, 0)
    },
    /** Each Sentinel that hears of a failover makes its clients connect again. */
    async switched() {
      for (const sentinel of sentinels)
        await timeUntil(performance.now(), async () => (await sentinel.info()).includes(`:${replica.port},slaves`))
    },
    async ready() {
      for (const sentinel of sentinels)
        await timeUntil(performance.now(), async () => (await sentinel.info()).includes('slaves=1,sentinels=3'))
    },
  }
}
