import { execFileSync, fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { createSecureContext } from 'node:tls'
import { scratchFolder } from '../test/support/folders.js'
import { freePort } from '../test/support/ports.js'
import { startRedis } from '../test/support/redis.js'
import { ServerProcess } from '../test/support/server-process.js'
import { postMany } from './http-client.js'
import { LoadClient } from './mqtt-client.js'

const TOKEN = 'bench-device-token'

/** Runs `body` with a list of things to undo, and undoes them whatever happens. */
export async function scoped(body) {
  const undos = []
  try {
    return await body({ teardown: (undo) => undos.unshift(undo) })
  } finally {
    for (const undo of undos) await undo()
  }
}

/** Mosquitto takes it on trust. */
function loginOf(index) {
  return { clientId: `d${index}`, username: `d${index}`, password: TOKEN }
}

/** Logs in as the device `d<index>`. */
function connector(portsOf, ca) {
  const secureContext = ca && createSecureContext({ ca })
  return async (scope, index, { isTls, ...options } = {}) => {
    const login = { secureContext: isTls && secureContext, ...loginOf(index), ...options }
    const client = await LoadClient.connect(portsOf()[isTls ? 'mqtts' : 'mqtt'], login)
    scope.teardown(() => client.close())
    return client
  }
}

/** As shipped, but for the command rate limit. */
export async function startNode(scope, settings, main) {
  const server = await new ServerProcess({ commandRate: 0, ...settings }).start({
    main,
    nodeArgs: process.env.BENCH_NODE_ARGS?.split(' '),
  })
  scope.teardown(() => server.kill('SIGTERM'))
  const ca = await server.ok('GET', '/ca.pem')
  return Object.assign(server, {
    device: connector(() => server.ports, ca),
    loginOf: (index) => ({ port: server.ports.mqtt, ...loginOf(index) }),
  })
}

/** All clients are devices, so their topic rights are checked. */
export async function startSignalbox(scope, { store = 'embedded', devices, settings, main }) {
  const redis = store === 'redis' ? await startRedis(scope) : undefined
  const server = await startNode(scope, { redisUrl: redis?.url, ...settings }, main)
  const topics = { publish: ['load/#'], subscribe: ['load/#', 'default/devices/+/telemetry/#'] }
  await postMany(server.ports.http, '/devices', devices, (index) => ({
    id: `d${index}`,
    token: TOKEN,
    groups: ['all'],
    topics,
  }))
  return Object.assign(server, { store, redis })
}

/** This build on each store, and then on the first store the built checkout that `EARLIER` names, if any. */
export function serversOn(stores) {
  const on = (build, store, main) => ({
    name: `${build}, ${store}`,
    start: (scope, devices, settings) => startSignalbox(scope, { store, devices, settings, main }),
  })
  const { EARLIER } = process.env
  const earlier = EARLIER ? [on('Earlier', stores[0], join(EARLIER, 'dist/cli/main.js'))] : []
  return [...stores.map((store) => on('Signalbox', store)), ...earlier]
}

async function placeForPeer() {
  const ports = { mqtt: await freePort(), mqtts: await freePort() }
  const folder = scratchFolder()
  const [config, certificate, key] = ['peer.conf', 'certificate.pem', 'key.pem'].map((name) => join(folder, name))
  const subject = ['-subj', '/CN=bench', '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', certificate]
  execFileSync(
    'openssl',
    ['req', '-x509', '-nodes', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', ...subject],
    { stdio: 'ignore' },
  )
  return { ports, config, certificate, key, device: connector(() => ports, readFileSync(certificate)) }
}

/** The program in `FLASHMQ`, on one thread as the others are. Like Mosquitto, it has no login and nothing on disk. */
async function startFlashMq(scope) {
  const { ports, config, certificate, key, device } = await placeForPeer()
  const listener = (port, ...more) => [
    'listen {',
    'protocol mqtt',
    'inet_protocol ip4',
    'inet4_bind_address 127.0.0.1',
    `port ${port}`,
    'tcp_nodelay true',
    ...more,
    '}',
  ]
  const lines = [
    ...['allow_anonymous true', 'zero_byte_username_is_anonymous true', 'thread_count 1', 'log_level warning'],
    ...['max_qos_msg_pending_per_client 65535', 'max_qos_bytes_pending_per_client 67108864'],
    ...listener(ports.mqtt),
    ...listener(ports.mqtts, `fullchain ${certificate}`, `privkey ${key}`),
  ]
  writeFileSync(config, `${lines.join('\n')}\n`)
  const [version] = /\d+\.\d+\.\d+/.exec(execFileSync(process.env.FLASHMQ, ['--version']))
  const child = spawn(process.env.FLASHMQ, ['-c', config], { stdio: 'ignore' })
  scope.teardown(() => child.kill())
  while (!(await device(scope, 0).catch(() => sleep(100))))
    if (child.exitCode !== null) throw new Error('FlashMQ has ended')
  return { name: `FlashMQ ${version}`, child, device, isPeer: true }
}

/** The program in `MOSQUITTO`, or the system's. It has no login, no topic rules, and nothing on disk. */
async function startMosquitto(scope, { noDelay }) {
  const { ports, config, certificate, key, device } = await placeForPeer()
  const lines = [
    `user ${userInfo().username}`,
    'allow_anonymous true',
    'connection_messages false',
    `set_tcp_nodelay ${noDelay}`,
    // Its defaults would drop messages and hold a subscriber to 20 at a time.
    'max_queued_messages 0',
    'max_inflight_messages 1000',
    `listener ${ports.mqtt} 127.0.0.1`,
    `listener ${ports.mqtts} 127.0.0.1\ncertfile ${certificate}\nkeyfile ${key}`,
  ]
  writeFileSync(config, `${lines.join('\n')}\n`)
  const child = spawn(process.env.MOSQUITTO ?? 'mosquitto', ['-c', config], {
    env: { PATH: `${process.env.PATH}:/usr/sbin` },
  })
  scope.teardown(() => child.kill())
  const version = await new Promise((resolve, reject) => {
    child.on('error', () => reject(new Error('The benchmark needs Mosquitto on the PATH, or its path in MOSQUITTO')))
    child.stderr.on(
      'data',
      (text) => /version (\S+) running/.test(text) && resolve(/version (\S+) running/.exec(text)[1]),
    )
  })
  return { name: `Mosquitto ${version}`, version, child, device, isPeer: true }
}

/** One for each `set_tcp_nodelay` setting, since either can be the faster. */
export async function startMosquittos(scope) {
  return [await startMosquitto(scope, { noDelay: true }), await startMosquitto(scope, { noDelay: false })]
}

/** The two Mosquittos, then FlashMQ if `FLASHMQ` names it, and then the servers. `heads` are for a table of them. */
export async function startAll(scope, servers, devices) {
  const brokers = [...(await startMosquittos(scope)), ...(process.env.FLASHMQ ? [await startFlashMq(scope)] : [])]
  for (const { name, start } of servers) brokers.push(Object.assign(await start(scope, devices), { name }))
  return { brokers, heads: ['Workload', brokers[0].name, ...brokers.slice(2).flatMap(({ name }) => [name, 'Ratio'])] }
}

/** A server in this folder, which reports its ports to its parent. */
export async function startScript(scope, name) {
  const child = fork(new URL(name, import.meta.url))
  scope.teardown(() => child.kill())
  const [ports] = await once(child, 'message')
  return { child, ports, device: connector(() => ports) }
}

/** The microseconds of processor time that all threads of a broker have used, and those of its Redis. */
export function processorTimeOf({ child, redis }) {
  const pids = redis ? [child.pid, redis.pid()] : [child.pid]
  const threads = pids.flatMap((pid) => readdirSync(`/proc/${pid}/task`).map((id) => `/proc/${pid}/task/${id}`))
  return threads.reduce((sum, path) => sum + Number.parseInt(readFileSync(`${path}/schedstat`, 'utf8'), 10), 0) / 1000
}

/** Megabytes. `own` leaves out mapped files, whose pages the kernel takes back whenever it needs them. */
export function memoryOf({ child }) {
  const status = readFileSync(`/proc/${child.pid}/status`, 'utf8')
  const read = (name) => Math.round((Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024) / 1e6)
  return { resident: read('VmRSS'), own: read('RssAnon') }
}
