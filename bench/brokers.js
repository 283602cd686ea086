import { execFileSync, fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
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

/** Logs in as the device `d<index>`, which Mosquitto takes on trust. */
function connector(portsOf, ca) {
  return async (scope, index, { isTls, ...options } = {}) => {
    const client = await LoadClient.connect(portsOf()[isTls ? 'mqtts' : 'mqtt'], {
      ca: isTls && ca,
      clientId: `d${index}`,
      username: `d${index}`,
      password: TOKEN,
      ...options,
    })
    scope.teardown(() => client.close())
    return client
  }
}

/** As shipped, but for the command rate limit. */
export async function startNode(scope, settings) {
  const server = await new ServerProcess({ commandRate: 0, ...settings }).start({
    nodeArgs: process.env.BENCH_NODE_ARGS?.split(' '),
  })
  scope.teardown(() => server.kill('SIGTERM'))
  const ca = await server.ok('GET', '/ca.pem')
  return Object.assign(server, { device: connector(() => server.ports, ca) })
}

/** All clients are devices, so their topic rights are checked. */
export async function startSignalbox(scope, { store = 'embedded', devices, settings }) {
  const redis = store === 'redis' ? await startRedis(scope) : undefined
  const server = await startNode(scope, { redisUrl: redis?.url, ...settings })
  const topics = { publish: ['load/#'], subscribe: ['load/#', 'default/devices/+/telemetry/#'] }
  await postMany(server.ports.http, '/devices', devices, (index) => ({
    id: `d${index}`,
    token: TOKEN,
    groups: ['all'],
    topics,
  }))
  return Object.assign(server, { store, redis })
}

/** The program in `MOSQUITTO`, or the system's. It has no login, no topic rules, and nothing on disk. */
async function startMosquitto(scope, { noDelay }) {
  const ports = { mqtt: await freePort(), mqtts: await freePort() }
  const folder = scratchFolder()
  const [config, certificate, key] = ['mosquitto.conf', 'certificate.pem', 'key.pem'].map((name) => join(folder, name))
  const subject = ['-subj', '/CN=bench', '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', certificate]
  execFileSync(
    'openssl',
    ['req', '-x509', '-nodes', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', ...subject],
    { stdio: 'ignore' },
  )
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
  return { version, child, device: connector(() => ports, readFileSync(certificate)) }
}

/** One for each `set_tcp_nodelay` setting, since either can be the faster. */
export async function startMosquittos(scope) {
  return [await startMosquitto(scope, { noDelay: true }), await startMosquitto(scope, { noDelay: false })]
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
