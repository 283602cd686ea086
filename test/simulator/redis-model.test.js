import { Redis } from 'ioredis'
import t from 'tap'
import { CLEAR_SCRIPT, FEED, FEED_PARTS, LEFTOVERS, OFFSETS } from '../../dist/cluster/feed-scripts.js'
import { runSliced } from '../../dist/common/slices.js'
import { ANY_VERSION, Change } from '../../dist/persistence/change.js'
import { packBatch, RANGE_SCRIPT, writeScript } from '../../dist/persistence/redis/scripts.js'
import { needRedis } from '../cluster/support.js'
import { seededRandom } from '../faults/random.js'
import { startRedis } from '../support/redis.js'
import { RedisModel } from './redis-model.js'

needRedis(t)

const [RECORDS, INDEX] = ['signalbox:records', 'signalbox:index']
const NODES = ['a', 'b', 'c']
const STEPS = 1500

/** Entry ids are Redis's own, and sets have no order. */
const plain = (name, reply) =>
  JSON.stringify(
    { xrangeBuffer: () => reply.map(([, fields]) => fields), smembers: () => reply.sort() }[name]?.() ?? reply,
    (_key, value) => (value?.type === 'Buffer' ? Buffer.from(value.data).toString('latin1') : value),
  )

t.test('the model and a real Redis answer a long random run of commands alike', async (t) => {
  const real = new Redis((await startRedis(t, { args: ['--appendonly', 'no'] })).url)
  t.teardown(() => real.disconnect())
  real.defineCommand('writeBatch', { numberOfKeys: 4, lua: writeScript(FEED_PARTS) })
  real.defineCommand('readRange', { numberOfKeys: 2, lua: RANGE_SCRIPT })
  const model = new RedisModel({ after() {} })
  const random = seededRandom(Number(process.env.SEED ?? 1))
  const differences = []
  const seen = new Set()

  const inModel = (name, ...args) => new Promise((resolve) => model.execute(name, args, resolve))
  const both = async (name, ...args) => {
    const replies = [await real[name](...args).catch((error) => error), await inModel(name, ...args)]
    const [got, wanted] = replies.map((each) =>
      each instanceof Error ? each.message.replace(/^ERR /, '') : plain(name, each),
    )
    if (got !== wanted) differences.push({ name, real: got, model: wanted })
    if (replies[0] instanceof Error) seen.add(got)
    return replies
  }

  const key = () => `key/${random.below(12)}`
  const device = () => `device-${random.below(3)}`
  const shared = Buffer.from('shared')
  let position = 0
  const expect = () => random.pick([undefined, undefined, undefined, 0, ANY_VERSION, position - random.below(4)])
  const address = () =>
    random.pick(['*', `@${random.pick(NODES)}`, `${device()}@`, `${device()}@${random.pick(NODES)}`, '@'])
  const writes = [
    (change) => change.put(key(), random.bytes(random.below(40)), expect()),
    (change) => change.put(key(), shared).put(key(), shared, expect()),
    (change) => change.remove(key(), expect()),
    (change) => change.add(`count/${random.below(2)}`, random.below(5) - 2),
    (change) => change.post('event', address(), random.bytes(5 + random.below(20))),
    (change) => change.post('message', `@${random.pick(NODES)}`, random.bytes(5 + random.below(200))),
    (change) => change.post(random.pick(['follow', 'unfollow']), random.pick([device(), device(), '*']), ''),
    (change) =>
      random.below(12)
        ? change.put(`node/${random.pick(NODES)}`, '{}', 0)
        : change.remove(`node/${random.pick(NODES)}`),
  ]
  const commit = () =>
    Array.from({ length: 1 + random.below(3) }).reduce((change) => random.pick(writes)(change), new Change())

  for (let step = 1; step <= STEPS && differences.length === 0; step++) {
    const node = random.pick(NODES)
    const isEmpty = random.below(10) === 0
    const batch = isEmpty
      ? ''
      : await runSliced(packBatch(Array.from({ length: 1 + random.below(4) }, () => commit().writes)))
    const claim = random.below(50) || step === 1 ? 'ours' : 'theirs'
    const epoch = Math.floor(step / 100) - Number(step > 100 && random.below(20) === 0)
    const keys = [RECORDS, INDEX, 'signalbox:owner', `signalbox:writer:${node}`]
    const [receipt] = await both(
      'writeBatch',
      ...keys,
      claim,
      batch,
      epoch,
      0,
      isEmpty ? 0 : step,
      node,
      random.below(2),
      600,
      step,
    )
    if (typeof receipt === 'string') position = Math.max(position, Number(receipt.split(' ')[1] ?? 0))
    if (typeof receipt === 'string' && receipt.trim().split(' ').length > 3) seen.add('a conflict')

    const [from, to] = random.pick([['!', '~'], [key(), key()].sort()])
    const [offset, limit, bytes] = [random.below(2), 1 + random.below(20), random.pick([0, 60, 9999])]
    await both('readRangeBuffer', RECORDS, INDEX, from, to, offset, limit, random.below(2), bytes)
    await both('hmgetBuffer', RECORDS, key(), 'position', `node/${node}`)
    await both('zlexcount', INDEX, `[${from}`, `(${to}`)
    for (const field of [node, `${node}:cleared`]) await both('hget', OFFSETS, field)

    const feeds = await both('xrangeBuffer', FEED + node, '(0', '+', 'COUNT', 999)
    if (feeds[0].some(([, fields]) => `${fields[7]}` !== '0')) seen.add('an overflow')
    if (feeds[0].length > 0 && random.below(4) === 0) {
      const index = random.below(feeds[0].length)
      const clearing = ([id, fields]) => [CLEAR_SCRIPT, 1, FEED + node, node, `${id}`, Number(`${fields[5]}`)]
      await real.eval(...clearing(feeds[0][index]))
      await inModel('eval', ...clearing(feeds[1][index]))
    }
    const [[leftover]] = await both('smembers', LEFTOVERS)
    if (!leftover) continue
    seen.add('a leftover')
    await both('xrangeBuffer', leftover, '(0', '+', 'COUNT', 999)
    for (const run of [(name, ...args) => real[name](...args), inModel]) {
      await run('unlink', leftover)
      await run('srem', LEFTOVERS, leftover)
    }
  }
  t.same(differences, [])
  t.same([...seen].sort(), [
    'a conflict',
    'a leftover',
    'an overflow',
    'another Signalbox server has taken over this Redis',
    'the other nodes have given this one up',
    'this connection has been replaced',
  ])
})
