import { spawn } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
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
function connector(portOf) {
  return async (scope, index, options) => {
    const client = await LoadClient.connect(portOf(), {
      clientId: `d${index}`,
      username: `d${index}`,
      password: TOKEN,
      ...options,
    })
    scope.teardown(() => client.close())
    return client
  }
}

/** As shipped, but for the command rate limit. All clients are devices, so their topic rights are checked. */
export async function startSignalbox(scope, { store = 'embedded', devices }) {
  const redisUrl = store === 'redis' ? (await startRedis(scope)).url : undefined
  const server = await new ServerProcess({ redisUrl, commandRate: 0 }).start({
    nodeArgs: process.env.BENCH_NODE_ARGS?.split(' '),
  })
  scope.teardown(() => server.kill('SIGTERM'))
  const topics = { publish: ['load/#'], subscribe: ['load/#'] }
  await postMany(server.ports.http, '/devices', devices, (index) => ({
    id: `d${index}`,
    token: TOKEN,
    groups: ['all'],
    topics,
  }))
  return Object.assign(server, { store, device: connector(() => server.ports.mqtt) })
}

/** Debian's defaults: no login, no topic rules, nothing on disk. */
export async function startMosquitto(scope, { noDelay }) {
  const port = await freePort()
  const config = join(scratchFolder(), 'mosquitto.conf')
  writeFileSync(
    config,
    `listener ${port} 127.0.0.1\nallow_anonymous true\nconnection_messages false\nset_tcp_nodelay ${noDelay}\n`,
  )
  const child = spawn('mosquitto', ['-c', config], { env: { PATH: `${process.env.PATH}:/usr/sbin` } })
  scope.teardown(() => child.kill())
  const version = await new Promise((resolve, reject) => {
    child.on('error', () => reject(new Error('The benchmark needs Mosquitto (on Debian: apt-get install mosquitto)')))
    child.stderr.on(
      'data',
      (text) => /version (\S+) running/.test(text) && resolve(/version (\S+) running/.exec(text)[1]),
    )
  })
  return { version, device: connector(() => port) }
}

/** Megabytes. `own` leaves out mapped files, whose pages the kernel takes back whenever it needs them. */
export function memoryOf({ child }) {
  const status = readFileSync(`/proc/${child.pid}/status`, 'utf8')
  const read = (name) => Math.round((Number(new RegExp(`${name}:\\s+(\\d+)`).exec(status)[1]) * 1024) / 1e6)
  return { resident: read('VmRSS'), own: read('RssAnon') }
}
