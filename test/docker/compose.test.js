import { execFileSync } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import t from 'tap'
import { parse } from 'yaml'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { SETTING_LIST, variableOf } from '../../dist/server/settings/schema.js'
import { ROOT } from '../../scripts/lib/run.js'
import { until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

const needsCompose = { skip: programMissing('docker-compose') }
const read = (file) => readFileSync(join(ROOT, file), 'utf8')

/** The services as Compose understands them, away from the developer's own .env and variables. */
function services({ file = read('docker-compose.yml'), dotEnv = '', flags = [] } = {}) {
  const cwd = scratchFolder()
  cpSync(join(ROOT, 'docker'), join(cwd, 'docker'), { recursive: true })
  writeFileSync(join(cwd, 'docker-compose.yml'), file)
  writeFileSync(join(cwd, '.env'), dotEnv)
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('SIGNALBOX_')))
  return parse(execFileSync('docker-compose', [...flags, 'config'], { cwd, env, encoding: 'utf8' })).services
}

const portsOf = ({ ports }) => ports.map(({ published, target }) => `${published}:${target}`).sort()

t.test('with no edits, the server runs with its defaults on a durable, private Redis', needsCompose, async (t) => {
  const { signalbox, redis } = services()
  t.same(portsOf(signalbox), ['8080:8080', '8443:8443', '8883:8883'])
  t.same(resolveSettings({}, signalbox.environment), resolveSettings({ redisUrl: 'redis://redis:6379' }))
  t.match([redis.command].flat().join(' '), '--appendonly yes --appendfsync always --maxmemory-policy noeviction')
  t.equal(redis.ports, undefined)
  t.match(JSON.stringify(redis.volumes), /redis-data.*\/data/)
  t.match(JSON.stringify(signalbox.volumes), /signalbox-data.*\/data/)
})

t.test('plain MQTT and port 443 are each one line to uncomment', needsCompose, async (t) => {
  const { signalbox } = services({ file: read('docker-compose.yml').replaceAll('# - "', '- "') })
  t.same(portsOf(signalbox), ['1883:1883', '443:8443', '8080:8080', '8443:8443', '8883:8883'])
})

t.test('the settings of .env.example reach the server, and a port moves on both sides', needsCompose, async (t) => {
  const dotEnv = read('.env.example').replaceAll('#SIGNALBOX', 'SIGNALBOX').replace('=8080', '=9090')
  const { signalbox } = services({ dotEnv })
  t.has(resolveSettings({}, signalbox.environment), {
    tlsNames: ['192.168.1.20', 'signalbox.lan'],
    timezone: 'Europe/Berlin',
    httpPort: 9090,
    redisUrl: 'redis://redis:6379',
  })
  t.same(portsOf(signalbox), ['8443:8443', '8883:8883', '9090:9090'])
})

t.test(
  "a token with a $ arrives whole in .env.example's form, and a short one is pointed out",
  needsCompose,
  async (t) => {
    const adminToken = 'long-enough$and-the-rest'
    const dotEnv = read('.env.example').replace(/#(SIGNALBOX_ADMIN_TOKEN='?)/, (_, start) => start + adminToken)
    // Compose prints its result in its own notation, with each $ doubled.
    t.equal(services({ dotEnv }).signalbox.environment.SIGNALBOX_ADMIN_TOKEN.replace('$$', '$'), adminToken)
    const { log } = await startTestServer(t, { settings: { adminToken: 'long-enough' } })
    t.match(log.lines.map(({ msg }) => msg).join(), /ADMIN_TOKEN has only 11 characters.*single quotes/)
  },
)

t.test("Compose's Redis takes writes after a snapshot has failed", { skip: redisMissing }, async (t) => {
  const flagsIn = (file) => [...read(file).matchAll(/--appendonly yes.*/g)].map(([flags]) => flags)
  const [flags] = flagsIn('docker-compose.yml')
  t.same(flagsIn('docker-compose.cluster.yml'), [flags, flags])
  // The first undoes the tests' own setting.
  const args = flags.split(' ').map((word) => word.replaceAll('"', ''))
  const { url, dir } = await startRedis(t, { args: ['--save', '3600 1', ...args] })
  const redis = new Redis(url)
  t.teardown(() => redis.disconnect())
  mkdirSync(join(dir, 'dump.rdb'))
  await redis.bgsave()
  await until(
    () => redis.info(),
    (info) => info.includes('rdb_last_bgsave_status:err'),
  )
  t.equal(await redis.set('a', '1'), 'OK')
})

t.test('the agent is opt-in, and gets its two devices and no other privilege', needsCompose, async (t) => {
  const dotEnv = 'AGENT_GPIO_CHIP=/dev/gpiochip4\nAGENT_GPIO_GID=997\nAGENT_SPI_GID=999\n'
  const { agent } = services({ dotEnv, flags: ['--profile', 'agent'] })
  t.same(agent.profiles, ['agent'])
  t.match(JSON.stringify(agent.devices), /gpiochip4.*gpiochip4.*spidev0\.0.*spidev0\.0/)
  t.same(agent.group_add, ['997', '999'])
  t.match(JSON.stringify(agent.volumes), /agent-state.*\/data/)
  t.notOk(agent.privileged ?? agent.user ?? agent.ports)
  t.match(JSON.stringify(agent.healthcheck), /"NONE"|"disable":true/)
})

t.test('docker-compose.yml hands on every setting but those that the container fixes', async (t) => {
  const { environment } = parse(read('docker-compose.yml')).services.signalbox
  const withheld = SETTING_LIST.map(([name]) => variableOf(name)).filter(
    (name) => environment[name] !== `\${${name}:-}`,
  )
  t.same(withheld.sort(), ['SIGNALBOX_DATA_DIR', 'SIGNALBOX_HOST', 'SIGNALBOX_REDIS_URL'])
})

t.test('the build context holds every source folder', async (t) => {
  const lines = read('.dockerignore').split('\n')
  const missing = JSON.parse(read('tsconfig.json')).include.filter((folder) => !lines.includes(`!${folder}`))
  t.same(missing, [])
})
