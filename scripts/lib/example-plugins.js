import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { SignJWT } from 'jose'

const TOKEN = 'example-admin-token'
const PLUGINS = ['plugins/acme-dialect.js', 'plugins/jwt-login.js']
const JWT_SECRET = 'a key of at least thirty-two bytes'

/** Copies the example plugins out of an installed package, as a user would, and runs its server with them. */
export async function checkExamplePlugins(project, baseEnv) {
  cpSync(join(project, 'node_modules/signalbox/examples/plugins'), join(project, 'plugins'), { recursive: true })
  const env = { ...baseEnv, SIGNALBOX_PLUGINS: PLUGINS.join(', '), SIGNALBOX_ADMIN_TOKEN: TOKEN, JWT_SECRET }
  const flags = '--data-dir with-plugins --host 127.0.0.1 --mqtt-port 0 --http-port 0 --mqtts-port off --https-port off'
  const options = { cwd: project, env, stdio: ['ignore', 'pipe', 2], timeout: 60_000, killSignal: 'SIGKILL' }
  const server = spawn(join(project, 'node_modules/.bin/signalbox'), ['serve', ...flags.split(' ')], options)
  const exited = once(server, 'exit')
  const ready = new Promise((resolve) => {
    createInterface(server.stdout).on('line', (line) => line.includes('is ready') && resolve(JSON.parse(line)))
  })
  try {
    const { ports } = await Promise.race([ready, exited])
    assert.ok(ports, 'The server did not start with the example plugins')
    const { connectAsync } = createRequire(join(project, '/'))('mqtt')
    const logIn = (username, password) =>
      connectAsync(`mqtt://127.0.0.1:${ports.mqtt}`, { username, password, reconnectPeriod: 0 })
    const post = async (path, body) => {
      const request = { method: 'POST', headers: { authorization: `Bearer ${TOKEN}` }, body: JSON.stringify(body) }
      return (await fetch(`http://127.0.0.1:${ports.http}${path}`, request)).json()
    }
    await checkDialect(post, logIn)
    await checkJwtLogin(logIn)
  } finally {
    server.kill()
  }
  assert.deepEqual(await exited, [0, null], 'The server did not stop cleanly')
}

async function checkDialect(post, logIn) {
  const { token } = await post('/devices', { id: 'kiln', dialect: 'acme' })
  const kiln = await logIn('kiln', token)
  kiln.on('message', (_topic, payload) => {
    const { id, args } = JSON.parse(payload)
    kiln.publish('acme/kiln/done', JSON.stringify({ id, ok: true, result: args.degrees }))
  })
  await kiln.subscribeAsync('acme/kiln/do', { qos: 1 })
  const { status, response } = await post('/devices/kiln/commands/heat?wait=10', { degrees: 900 })
  await kiln.endAsync()
  assert.deepEqual({ status, response }, { status: 'completed', response: 900 })
}

async function checkJwtLogin(logIn) {
  const sign = (claims, secret = JWT_SECRET) =>
    new SignJWT({ sub: 'ada', role: 'viewer', exp: Math.floor(Date.now() / 1000) + 600, ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .sign(Buffer.from(secret))
  await (await logIn('ada', await sign())).endAsync()
  const badTokens = {
    'a token that has expired': await sign({ exp: 1 }),
    "someone else's token": await sign({ sub: 'bob' }),
    'a token for an admin': await sign({ role: 'admin' }),
    'a token with another signature': await sign({}, JWT_SECRET.toUpperCase()),
    'a password that is no token': 'hello',
  }
  for (const [what, token] of Object.entries(badTokens)) {
    const loggingIn = logIn('ada', token).then((client) => client.endAsync())
    await assert.rejects(loggingIn, /Connection refused/, `The JWT login took ${what}`)
  }
}
