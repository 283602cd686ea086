import t from 'tap'
import { leaveSession, resume } from '../broker/support.js'
import { onTwoNodes } from '../simulator/scene.js'

/* A node that is away, in simulated time: how long it holds the other up, and what it does when it is back. */

const GIVEN_UP_MS = 9000
const ALL = { commands: { '*': { allowed: true } }, mqtt: { publish: true, subscribe: true } }

async function whileFrozen(node, sleep, work) {
  node.process.freeze()
  await sleep(GIVEN_UP_MS)
  await work()
  node.process.thaw()
  await sleep(5000)
}

/** In simulated milliseconds. */
async function timeOf(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

t.test('back again, it takes nothing from a user who was given a new role meanwhile', async (t) => {
  const outcome = await onTwoNodes(async ({ a, b, sleep }) => {
    const ann = await a.addUser('ann', 'operator')
    await a.addDevice('valve')
    await leaveSession(a, 'app', 'news', { as: ann })
    const { commandId } = await a.ok('POST', '/devices/valve/commands/open', {}, ann)
    await whileFrozen(b, sleep, async () => {
      await a.ok('PATCH', '/workspace/roles/crew/permissions', ALL)
      await a.ok('PATCH', '/users/ann', { role: 'crew' })
    })
    await (await b.connect()).publish('news', 'kept')
    const { text } = await (await resume(a, 'app', { as: ann })).take()
    return [text, (await a.ok('GET', `/commands/${commandId}`)).status]
  })
  t.same(outcome, ['kept', 'queued'])
})

t.test("nor does it end a deleted user's session, whose client id is now another's", async (t) => {
  const text = await onTwoNodes(async ({ a, b, sleep }) => {
    const [ann, bob] = [await a.addUser('ann', 'operator'), await a.addUser('bob', 'operator')]
    await leaveSession(a, 'app', 'news', { as: ann })
    await whileFrozen(b, sleep, async () => {
      await a.ok('DELETE', '/users/ann')
      await leaveSession(a, 'app', 'news', { as: bob })
      await (await a.connect()).publish('news', 'kept')
    })
    return (await (await resume(b, 'app', { as: bob })).take()).text
  })
  t.equal(text, 'kept')
})

for (const nodeTimeoutSeconds of [2, 20]) {
  t.test(`a dead one holds up a revocation for SIGNALBOX_NODE_TIMEOUT_SECONDS=${nodeTimeoutSeconds}`, async (t) => {
    const play = async ({ a, b }) => {
      await a.addUser('ann', 'operator')
      b.kill()
      return timeOf(() => a.ok('DELETE', '/users/ann'))
    }
    const seconds = (await onTwoNodes(play, { nodeTimeoutSeconds })) / 1000
    t.ok(seconds > 0.75 * nodeTimeoutSeconds && seconds < nodeTimeoutSeconds + 2, `${seconds} s`)
  })
}

t.test(
  'a dead leader holds up no login and no command, and a schedule or a SUBACK at QoS 0 only until it is silent',
  async (t) => {
    const play = async ({ a, b }) => {
      const valve = await b.addDevice('valve')
      const watcher = await b.watch('bell')
      const schedule = { time: new Date(Date.now() + 1000).toISOString() }
      await b.ok('POST', '/schedules', { schedule, publish: { topic: 'bell', payload: 'ring' } })
      const listener = await b.watch('default/devices/valve/commands/#', { as: valve })
      a.kill()
      const steps = {
        login: () => b.connect(),
        persistentLogin: () => resume(b, 'new'),
        command: () => b.ok('POST', '/devices/valve/commands/open', {}).then(() => listener.take()),
        suback: () => b.watch('other', { qos: 0 }),
        schedule: () => watcher.take(),
      }
      return Object.fromEntries(
        await Promise.all(Object.entries(steps).map(async ([name, step]) => [name, await timeOf(step)])),
      )
    }
    const { suback, schedule, ...others } = await onTwoNodes(play, { nodeTimeoutSeconds: 30 })
    t.ok(Math.max(...Object.values(others)) < 100, JSON.stringify(others))
    t.ok(Math.max(suback, schedule) < 4000, JSON.stringify({ suback, schedule }))
  },
)
