import { connect } from 'node:net'
import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { loggedIn } from '../faults/transports.js'
import { startTestServer } from '../support/server.js'

const [ACCEPTED, UNAVAILABLE, WRONG] = [0, 3, 4]

async function serverWithPump(t) {
  const server = await startTestServer(t, { settings: { loginAttempts: 2 } })
  // Another node hears of a failure a moment after its CONNACK, so only one node's count is exact.
  server.useOneNode(t)
  const pump = await server.addDevice('pump')
  const waits = t.capture(server.clock, 'after', server.clock.after)
  /** The result of a login, and the pause that the server asked of its clock for it. */
  const attempt = async (password, { username = 'pump', localAddress } = {}) => {
    waits()
    const socket = connect({ host: '127.0.0.1', port: server.ports.mqtt, localAddress })
    const { connack } = await loggedIn(socket, { username, password })
    const pauses = waits().map(({ args }) => args[0])
    // The clock also times other things, such as a node's heartbeat.
    return [connack.returnCode, pauses.find((ms) => [100, 200, 400, 800].includes(ms)) ?? 0]
  }
  return { server, pump, attempt }
}

t.test('failed logins are slowed more and more, and the right token still gets in', async (t) => {
  const { server, pump, attempt } = await serverWithPump(t)
  for (const pause of [0, 0, 100, 200]) t.strictSame(await attempt('guess'), [WRONG, pause])
  t.match(await server.log.seen(/SIGNALBOX_LOGIN_ATTEMPTS/), { reason: 'login_slowed', address: '127.0.0.1' })
  const fan = await server.addDevice('fan')
  t.strictSame(await attempt(fan.token, { username: 'fan' }), [ACCEPTED, 0], 'another name is not slowed')
  // Only Linux answers on all of 127/8.
  if (process.platform === 'linux') {
    t.strictSame(await attempt(pump.token, { localAddress: '127.0.0.2' }), [ACCEPTED, 0], 'nor is another address')
  }
  t.strictSame(await attempt(pump.token), [ACCEPTED, 400])
  t.strictSame(await attempt('guess'), [WRONG, 0], 'a success clears the count')
})

t.test('failures are forgotten after a quarter of an hour', async (t) => {
  const { server, attempt } = await serverWithPump(t)
  for (const pause of [0, 0, 100]) t.strictSame(await attempt('guess'), [WRONG, pause])
  await server.clock.advance(16 * MINUTE)
  t.strictSame(await attempt('guess'), [WRONG, 0])
})

t.test('most of a burst of guesses is turned away unchecked', async (t) => {
  const { server } = await serverWithPump(t)
  const guessers = Array.from({ length: 60 }, () => server.open())
  // Once this is in, the earlier connections have been accepted too.
  await server.connect()
  const answers = await Promise.all(guessers.map((client) => client.logIn({ username: 'pump', password: 'guess' })))
  const count = (code) => answers.filter(({ returnCode }) => returnCode === code).length
  t.ok(count(WRONG) < 10, `${count(WRONG)} were checked`)
  t.equal(count(UNAVAILABLE), 60 - count(WRONG))
})
