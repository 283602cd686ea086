import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import t from 'tap'
import { ROOT } from '../../scripts/lib/run.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { redisMissing, startRedis } from '../support/redis.js'

const CLOSED = { SIGNALBOX_MQTT_PORT: 'off', SIGNALBOX_MQTTS_PORT: 'off', SIGNALBOX_HTTPS_PORT: 'off' }

/** Runs the server and the health check as the image does: two processes with one environment. */
function container(t, variables) {
  const options = { cwd: scratchFolder(), env: { ...CLOSED, ...variables }, encoding: 'utf8' }
  const check = () => spawnSync(process.execPath, [join(ROOT, 'docker/healthcheck.js')], options)
  const serve = () => {
    const server = spawn(process.execPath, [join(ROOT, 'dist/cli/main.js'), 'serve'], { ...options, stdio: 'ignore' })
    t.teardown(() => server.kill('SIGKILL') && once(server, 'exit'))
  }
  const checkUntil = async (status) => {
    for (let attempt = 0; ; attempt++) {
      const result = check()
      if (result.status === status || attempt === 60) return result
      await pause(250)
    }
  }
  return { check, serve, checkUntil }
}

t.test('the health check fails until the server answers on the configured port', async (t) => {
  const { check, serve, checkUntil } = container(t, { SIGNALBOX_HTTP_PORT: await freePort(), SIGNALBOX_HOST: '' })
  t.match(check(), { status: 1, stdout: 'ECONNREFUSED' })
  serve()
  t.match(await checkUntil(0), { status: 0, stdout: '"ok"' })
})

t.test('it uses HTTPS when HTTP is off', async (t) => {
  const { serve, checkUntil } = container(t, { SIGNALBOX_HTTP_PORT: 'off', SIGNALBOX_HTTPS_PORT: await freePort() })
  serve()
  t.match(await checkUntil(0), { status: 0, stdout: '"ok"' })
})

t.test('it fails with the cause while Redis is down', { skip: redisMissing }, async (t) => {
  const redis = await startRedis(t)
  const { serve, checkUntil } = container(t, { SIGNALBOX_HTTP_PORT: await freePort(), SIGNALBOX_REDIS_URL: redis.url })
  serve()
  t.equal((await checkUntil(0)).status, 0)
  await redis.stop()
  t.match(await checkUntil(1), { status: 1, stdout: 'cannot be written' })
})
