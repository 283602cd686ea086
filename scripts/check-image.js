import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import mqtt from 'mqtt'
import { freePort } from '../test/support/ports.js'
import { redisMissing, startRedis } from '../test/support/redis.js'
import { Buildah } from './lib/image/buildah.js'
import { Docker } from './lib/image/docker.js'

// Builds docker/Dockerfile from this folder and uses the image. docs/architecture.md says what that shows.

const PATIENCE_MS = 120_000
const cleanups = []

async function cleanUp() {
  while (cleanups.length > 0) await cleanups.pop()()
}

function inTime(promise, failure) {
  return Promise.race([promise, sleep(PATIENCE_MS, undefined, { ref: false }).then(() => assert.fail(failure))])
}

async function serve(engine, settings) {
  const [program, ...args] = engine.serveCommand(settings)
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'] })
  const exited = once(child, 'exit')
  const lines = createInterface(child.stdout).on('line', (line) => console.error(line))
  const ready = new Promise((resolve) =>
    lines.on('line', (line) => line.includes('Signalbox is ready') && resolve(JSON.parse(line))),
  )
  cleanups.push(() => child.kill() && inTime(exited, 'The container did not stop'))
  let errors = ''
  child.stderr.on('data', (chunk) => {
    errors += chunk
  })
  const { pid } = await inTime(Promise.race([ready, exited]), 'The server did not start')
  assert.ok(pid, `The server ended: ${errors}`)
  return () => {
    // From inside, since buildah does not pass the signal on.
    engine.inside('sh', '-c', `kill -TERM ${pid}`)
    return inTime(exited, 'The server did not stop')
  }
}

async function completeCommand(request, mqttUrl, ca) {
  const { id, token } = await request('/devices', { id: 'pump', dialect: 'neo' })
  const device = await mqtt.connectAsync(mqttUrl, { clientId: id, username: id, password: token, ca }, false)
  try {
    device.on('message', (_topic, bytes) =>
      device.publish(JSON.parse(bytes).responseTopic, '{"commandResponse": "on"}'),
    )
    await device.subscribeAsync(`cmd/neo/${id}/req`, { qos: 1 })
    assert.equal((await request(`/devices/${id}/commands/motor.start?wait=20`, {})).status, 'completed')
  } finally {
    await device.endAsync(true)
  }
}

async function check(engine) {
  cleanups.push(() => engine.remove())
  const config = await engine.build()
  const redis = await startRedis({ teardown: (stop) => cleanups.push(stop) })
  const [httpPort, mqttsPort] = [await freePort(), await freePort()]
  const stop = await serve(engine, [
    `SIGNALBOX_REDIS_URL=${redis.url}`,
    'SIGNALBOX_HOST=127.0.0.1',
    `SIGNALBOX_HTTP_PORT=${httpPort}`,
    `SIGNALBOX_MQTTS_PORT=${mqttsPort}`,
    'SIGNALBOX_MQTT_PORT=off',
    'SIGNALBOX_HTTPS_PORT=off',
  ])
  assert.equal(engine.inside('stat', '--format=%U', '/data/admin-token'), 'node', 'The server runs as another user')
  const health = JSON.parse(engine.inside(...config.Healthcheck.Test.slice(1)))
  assert.deepEqual([health.status, health.store], ['ok', 'redis'])

  const headers = { authorization: `Bearer ${engine.inside('cat', '/data/admin-token')}` }
  const request = async (path, body) => {
    const options = body ? { method: 'POST', headers, body: JSON.stringify(body) } : {}
    const reply = await fetch(`http://127.0.0.1:${httpPort}${path}`, options)
    assert.ok(reply.ok, `${path} gave ${reply.status}`)
    return body ? reply.json() : reply.text()
  }
  await completeCommand(request, `mqtts://127.0.0.1:${mqttsPort}`, await request('/ca.pem'))
  assert.match(await request('/console/'), /<script/, "The console's page has no script")
  assert.match(engine.inside('signalbox', 'device', 'list'), /pump/)
  for (const line of ['device add fan', `template add fans --device-id fan-\${Serial}`, 'backup'])
    engine.inside('signalbox', ...line.split(' '))
  assert.match(
    engine.inside('ls', '/data'),
    /fan\sfans-claim\s.*\.backup/s,
    "The command's files are not in the volume",
  )
  assert.deepEqual(await stop(), [0, null], 'The server did not stop cleanly')
}

assert.ok(!redisMissing, 'This check needs redis-server')
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().finally(() => process.exit(1)))
const engine = Docker.isRunning() ? new Docker() : new Buildah()
try {
  await check(engine)
} finally {
  await cleanUp()
}
console.log(`With ${engine.name}: the image builds, serves as its own user, is healthy and completes a command.`)
