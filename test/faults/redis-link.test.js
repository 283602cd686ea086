import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import t from 'tap'
import { needRedis } from '../cluster/support.js'
import { startRedis } from '../support/redis.js'
import { startServerProcess } from '../support/server-process.js'
import { untilHealthIs } from './outage.js'
import { seededRandom } from './random.js'
import { startLink } from './unsteady-link.js'

needRedis(t)
const SEED = Number(process.env.SEED ?? 1)
const FAULTS = Number(process.env.FAULTS ?? 12)
t.jobs = 2
t.setTimeout(600_000)

async function until(test) {
  while (!(await test())) await sleep(25)
}

/** A node that the other has given up meanwhile takes no client until it has joined again. */
function retried(attempt) {
  return attempt().catch(() => sleep(100).then(() => retried(attempt)))
}

async function outlastsFaults(t, size) {
  const random = seededRandom(SEED + size)
  const redis = await startRedis(t, { args: ['--appendfsync', 'no'] })
  const link = await startLink(t, redis.port)
  const settings = { redisUrl: `redis://127.0.0.1:${link.port}/3`, cluster: size > 1 }
  const nodes = []
  while (nodes.length < size) nodes.push(await startServerProcess(t, { settings }))
  const direct = new Redis(redis.url).on('error', () => {})
  t.teardown(() => direct.disconnect())
  const subscribers = async () => (await direct.client('LIST')).match(/ sub=1 /g)?.length ?? 0
  const stored = []

  async function suffer(count, choose) {
    let left = count
    link.fault = (chunk) => {
      const fault = left > 0 ? choose(chunk) : undefined
      if (fault) left--
      return fault
    }
    link.cutAll()
    for (let turn = 0; left > 0; turn++) {
      const id = `device-${stored.length}-${count}-${turn}`
      if ((await nodes[turn % size].request('POST', '/devices', { id })).status === 201) stored.push(id)
      await sleep(20)
    }
  }

  const exit = Promise.race(nodes.map((node) => node.exited.then(() => `A server exited: ${node.stderr}`)))
  const run = async () => {
    await suffer(2 * size, (chunk) => /subscribe/i.test(chunk) && 'cut')
    await suffer(1, (chunk) => /subscribe/i.test(chunk) && 'stall')
    if (size > 1) await suffer(1, (chunk) => /xread/i.test(chunk) && 'stall')
    await suffer(FAULTS, () => random.below(5) === 0 && (random.below(8) === 0 ? 'stall' : 'cut'))
    // A stalled connection still counts in Redis until the server has given it up.
    for (const node of nodes) await untilHealthIs(node, 200)
    await until(async () => (await subscribers()) === size)
    const watcher = await retried(() => nodes[0].watch('news'))
    const publisher = await retried(() => nodes.at(-1).connect())
    await until(() => {
      publisher.fire('news', 'back', { qos: 0 })
      return watcher.received.length > 0
    })
    for (const node of nodes)
      for (const id of stored) await until(async () => (await node.request('GET', `/devices/${id}`)).status === 200)
    return 'recovered'
  }
  t.equal(await Promise.race([exit, run()]), 'recovered', `seed ${SEED}`)
}

const options = { timeout: 60_000 + FAULTS * 2000 }
t.test('a server outlasts a link to Redis that is cut or stalls at any point', options, (t) => outlastsFaults(t, 1))
t.test('so does a cluster, whose nodes hear each other again', options, (t) => outlastsFaults(t, 2))
