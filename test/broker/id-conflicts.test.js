import { connect } from 'node:net'
import t from 'tap'
import { startPair } from '../cluster/support.js'
import { TestClient } from '../support/client.js'
import { redisMissing } from '../support/redis.js'
import { startTestServer } from '../support/server.js'

const [HERE, THERE] = ['127.0.0.2', '127.0.0.3']

/** The unit at `HERE` dials node `a`, and any other `b`. */
function behaves(t, a, b) {
  async function takeTurns(id, addresses, pauseMs) {
    const { token } = await a.addDevice(id)
    for (const localAddress of addresses) {
      await a.clock.advance(pauseMs)
      const { ports } = localAddress === HERE ? a : b
      const client = new TestClient(connect({ host: '127.0.0.1', port: ports.mqtt, localAddress }))
      await client.logIn({ clientId: id, username: id, password: token })
    }
    const [{ idConflict }] = await a.ok('GET', `/clients?principal=${id}`)
    return { idConflict, problems: (await a.ok('GET', `/devices/${id}`)).problems }
  }

  t.test('two units with one client id are named in the client list, the problems and the log', async (t) => {
    const { idConflict, problems } = await takeTurns('twin', [HERE, THERE, HERE, THERE, HERE], 1000)
    const message = `Two clients, at ${HERE} and ${THERE}, use the client id "twin" and push each other out. Give each its own`
    t.strictSame(idConflict, { addresses: [HERE, THERE], takeovers: 4, message })
    t.hasStrict(problems, [{ code: 'client_id_conflict', message, count: 2 }])
    t.hasStrict(await a.log.seen(/push each other out/), { level: 'warn', msg: message })
  })
  if (a !== b) return

  t.test('so are two that come back slowly, and two behind one address', async (t) => {
    t.match(await takeTurns('slow', [HERE, THERE, HERE, THERE, HERE], 120_000), { idConflict: { takeovers: 3 } })
    t.match((await takeTurns('nat', Array(4).fill(HERE), 1000)).idConflict.message, `both at ${HERE}`)
    await a.clock.advance(5 * 60_000)
    t.equal((await a.ok('GET', '/clients/nat')).idConflict, null, 'until one has stayed')
  })

  t.test('a reboot is no conflict, nor is a sensor that sleeps without a DISCONNECT', async (t) => {
    const none = { idConflict: null, problems: [] }
    t.strictSame(await takeTurns('rebooted', [HERE, HERE, THERE], 1000), none)
    t.strictSame(await takeTurns('sleeper', Array(6).fill(HERE), 60_000), none)
    t.strictSame(
      await takeTurns(
        'roamer',
        [2, 3, 4, 5, 6].map((n) => `127.0.0.${n}`),
        60_000,
      ),
      none,
    )
  })
}

t.test('on one server', async (t) => {
  const server = await startTestServer(t)
  behaves(t, server, server)
})

t.test('on two nodes', { skip: redisMissing }, async (t) => {
  const { a, b } = await startPair(t)
  behaves(t, a, b)
})
