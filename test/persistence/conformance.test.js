import t from 'tap'
import { Slices } from '../../dist/common/slices.js'
import { PAGE_BYTES } from '../../dist/persistence/backend.js'
import { ANY_VERSION, Change, retryOnConflict } from '../../dist/persistence/change.js'
import { keyPart, under } from '../../dist/persistence/keys.js'
import { FORMAT_KEY, FORMAT_VERSION } from '../../dist/persistence/migrations.js'
import { openStore } from '../../dist/persistence/open-store.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'
import { redisMissing, startRedis } from '../support/redis.js'

const CONFLICT = { code: 'conflict' }
const keysOf = (entries) => entries.map(({ key }) => key)
const putAll = (keys, value = 'v') => keys.reduce((change, key) => change.put(key, value), new Change())

t.test('the embedded store', (t) => conforms(t, { dataDir: scratchFolder() }))
t.test('the Redis store', { skip: redisMissing }, async (t) => conforms(t, { redisUrl: (await startRedis(t)).url }))

async function conforms(t, place) {
  const log = new TestLog()
  const open = () => openStore({ ...place, clock: new FakeClock(), log })
  let store = await open()
  const text = async (key) => (await store.get(key))?.value.toString()

  await t.test('gives back empty, binary, Unicode and large values as they were', async (t) => {
    const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
    const values = ['', '12:34', 'żółć 🚦', Buffer.alloc(0), everyByte, Buffer.alloc(9 * 1024 * 1024, everyByte)]
    await Promise.all(values.map((value, index) => store.commit(new Change().put(`value/${index}`, value))))
    const got = await Promise.all(values.map((_, index) => store.get(`value/${index}`)))
    for (const entries of [got, await store.list(under('value/'))]) {
      t.ok(values.every((value, index) => Buffer.from(value).equals(entries[index].value)))
    }
    t.equal(await store.get('value/none'), undefined)
  })

  await t.test('a very large change is whole, lets others run, and has its effects before later ones', async (t) => {
    const order = []
    const large = new Change()
    for (let index = 0; index < 12_000; index++)
      large.put(`large/${index}`, 'v', 0).afterCommit(() => order.push(index))
    large.effects.unshift(() => {
      setImmediate(() => order.push('another turn'))
      // Uses up the first slice, however fast the machine is.
      for (const slices = new Slices(); !slices.isOver; );
    })
    await t.rejects(store.commit(putAll(large.writes.map(({ key }) => key)).put('large/none', '', 5)), CONFLICT)
    await Promise.all([store.commit(large), store.commit(new Change().afterCommit(() => order.push('later')))])
    t.equal(await store.count(under('large/')), 12_000)
    t.ok(order.indexOf('another turn') < 2000 && order.indexOf('another turn') > 0)
    t.strictSame(order.slice(-2), [11_999, 'later'])
  })

  await t.test('ranges run both ways from the first key up to but without the last', async (t) => {
    const keys = ['r/ ', 'r/10', 'r/9', 'r/A', 'r/a', 'r/a/b', 'r/~']
    await store.commit(putAll(['r', 'r0', ...keys.toReversed()]))
    const range = async (query) => keysOf((await store.range({ ...under('r/'), limit: 99, ...query })).entries)
    t.strictSame(await range(), keys)
    t.strictSame(await range({ reverse: true }), keys.toReversed())
    for (const keysOnly of [false, true]) {
      t.strictSame(await range({ keysOnly, from: 'r/9', to: 'r/a' }), ['r/9', 'r/A'])
      t.strictSame(await range({ keysOnly, from: 'r/9', to: 'r/a', reverse: true }), ['r/A', 'r/9'])
      t.strictSame(await range({ keysOnly, offset: 1, limit: 2 }), ['r/10', 'r/9'])
      t.strictSame(await range({ keysOnly, offset: 1, limit: 2, reverse: true }), ['r/a/b', 'r/a'])
      t.strictSame(await range({ keysOnly, offset: 7 }), [])
      t.strictSame(await range({ keysOnly, offset: 7, reverse: true }), [])
      t.strictSame(await range({ keysOnly, from: 'r/a', to: 'r/a', reverse: true }), [])
      t.strictSame(await range({ keysOnly, from: 'r/a', to: 'r/9' }), [])
    }
    t.equal((await store.range({ ...under('r/'), limit: 6 })).more, true)
    t.equal((await store.range({ ...under('r/'), limit: 8 })).more, false)
    const spans = [under('r/'), { from: 'r/9', to: 'r/a' }, under('none/')]
    t.strictSame(await Promise.all(spans.map((span) => store.count(span))), [7, 2, 0])
  })

  await t.test('a page ends at its size in bytes, and a scan goes on behind it', async (t) => {
    const keys = ['big/1', 'big/2', 'big/3', 'big/4', 'big/5']
    await store.commit(putAll(keys, Buffer.alloc(PAGE_BYTES / 2)))
    const { entries, more } = await store.range({ ...under('big/'), limit: 99 })
    t.strictSame([keysOf(entries), more], [keys.slice(0, 3), true])
    t.strictSame(keysOf(await store.list({ ...under('big/'), offset: 1 })), keys.slice(1))
    t.strictSame(keysOf(await store.list({ ...under('big/'), reverse: true, limit: 4 })), keys.slice(1).reverse())
    const bare = await store.range({ ...under('big/'), limit: 99, keysOnly: true })
    t.strictSame([bare.entries.map(({ value }) => value.length), bare.more], [[0, 0, 0, 0, 0], false])
  })

  await t.test('one commit may add or remove ten thousand keys', async (t) => {
    const keys = Array.from({ length: 10_000 }, (_, index) => `many/${10_000 + index}`)
    await store.commit(putAll(keys))
    t.equal(keysOf(await store.list(under('many/'))).join(), keys.join())
    await store.commit(keys.reduce((change, key) => change.remove(key), new Change()))
    t.equal(await store.count(under('many/')), 0)
  })

  await t.test('a version check passes only for the stored version, 0 meaning absent', async (t) => {
    await t.rejects(store.commit(new Change().put('v', 'a', 1)), CONFLICT)
    await store.commit(new Change().put('v', 'a', 0))
    await t.rejects(store.commit(new Change().put('v', 'b', 0)), CONFLICT)
    const { version: first } = await store.get('v')
    const second = new Change().put('v', 'b', first)
    await store.commit(second)
    t.equal((await store.get('v')).version, second.position)
    t.equal((await store.list({ from: 'v', to: 'v ' }))[0].version, second.position)
    await t.rejects(store.commit(new Change().remove('v', first)), CONFLICT)
    await store.commit(new Change().remove('v', second.position))
    await t.rejects(store.commit(new Change().put('v', 'c', ANY_VERSION)), CONFLICT)
    await store.commit(new Change().put('v', 'c', 0))
    await t.rejects(store.commit(new Change().put('v', 'd', first)), CONFLICT, 'nor for a record that was made anew')
    await t.resolves(store.commit(new Change().put('v', 'd', ANY_VERSION)))
  })

  await t.test('a commit that conflicts leaves nothing, and its neighbours in the flush are stored', async (t) => {
    const steps = []
    const loser = new Change().put('all/1', 'x').add('all/n', 1).remove('all/first').put('all/taken', 'x', 0)
    loser.afterCommit(() => steps.push('effect')).onFailure(() => steps.push('undone'))
    const changes = [putAll(['all/first', 'all/taken']), loser, new Change().put('all/taken', 'next', ANY_VERSION)]
    const results = await Promise.allSettled(changes.map((change) => store.commit(change)))
    t.strictSame(results.map(({ status }) => status).join(), 'fulfilled,rejected,fulfilled')
    t.strictSame(keysOf(await store.list(under('all/'))), ['all/first', 'all/taken'])
    t.strictSame([await text('all/taken'), steps], ['next', ['undone']])
  })

  await t.test('one value may be put under several keys, each with its own check', async (t) => {
    const value = Buffer.from('shared')
    const old = new Change().put('same/3', 'old', 0)
    await store.commit(old)
    const change = putAll(['same/1', 'same/2'], value).put('same/3', value, old.position).put('same/4', value, 0)
    await store.commit(change)
    const stored = (await store.list(under('same/'))).map(({ value, version }) => `${value} ${version}`)
    t.strictSame(stored, Array(4).fill(`shared ${change.position}`))
    t.ok(change.position > old.position)
  })

  await t.test('writers that race lose no update', async (t) => {
    const increase = async () => {
      const { value = 0, version = 0 } = (await store.getJson('race')) ?? {}
      await store.commit(new Change().putJson('race', value + 1, version))
    }
    await Promise.all(Array.from({ length: 20 }, () => retryOnConflict(increase)))
    t.equal((await store.getJson('race')).value, 20)
  })

  await t.test('counters add up within and across flushes, and go at zero', async (t) => {
    await Promise.all([1, 2, 2 ** 50].map((amount) => store.commit(new Change().add('n', amount).add('n', 1))))
    t.equal(await store.counter('n'), 2 ** 50 + 6)
    await store.commit(new Change().add('n', -(2 ** 50) - 8))
    t.equal(await store.counter('n'), -2)
    await store.commit(new Change().add('n', 2))
    t.strictSame([await store.get('n'), await store.counter('n')], [undefined, 0])
  })

  await t.test('any text is a key of its own through keyPart', async (t) => {
    const long = '🚦'.repeat(20_000)
    const names = ['', 'a', 'a/b', 'a%002fb', '\0', '\x7f', '\ud800', `${long}1`, `${long}2`]
    const keyOf = (name) => `name/${keyPart(name)}/${keyPart(long)}`
    await Promise.all(names.map((name, index) => store.commit(new Change().put(keyOf(name), String(index)))))
    t.equal((await Promise.all(names.map((name) => text(keyOf(name))))).join(''), '012345678')
    t.equal(await store.count(under('name/a/')), 1)
  })

  await t.test('a key that is too long fails its own commit and no other', async (t) => {
    const bad = store.commitWhenAble(putAll(['half', 'k'.repeat(1979)]))
    await Promise.all([t.rejects(bad, RangeError), store.commit(putAll(['k'.repeat(1978)]))])
    t.strictSame([store.outage, await text('half'), await text('k'.repeat(1978))], [undefined, undefined, 'v'])
  })

  await t.test('commits and their effects keep their order across flushes', async (t) => {
    const order = []
    const numbers = Array.from({ length: 9000 }, (_, number) => number)
    const changeFor = (number) => (number % 7 === 0 ? new Change() : new Change().put('last', String(number)))
    await Promise.all(numbers.map((number) => store.commit(changeFor(number).afterCommit(() => order.push(number)))))
    t.strictSame([order.join() === numbers.join(), await text('last')], [true, '8999'])
  })

  await t.test('large commits do not pile up in one flush', async (t) => {
    const value = Buffer.alloc(8 * 1024 * 1024)
    const commits = [1, 2, 3].map(() => store.commit(new Change().put('large', value)))
    await commits[0]
    t.equal(store.backlog, 1)
    await Promise.all(commits)
  })

  await t.test('an effect sees its commit, and one that throws is logged and stops no other', async (t) => {
    const errors = t.capture(log, 'error')
    let seen
    const change = putAll(['effect']).afterCommit(() => JSON.parse('{'))
    await store.commit(change.afterCommit(() => (seen = text('effect'))))
    t.strictSame([await seen, errors().length], ['v', 1])
  })

  await t.test('closing stores what is waiting, and refuses what comes later', async (t) => {
    store.commitInBackground(new Change().put('parting', 'word', 0))
    await store.close()
    await t.rejects(store.commit(putAll(['late'])), { code: 'store_unavailable' })
    store = await open()
    t.strictSame([await text('parting'), await text('late')], ['word', undefined])
  })

  await t.test('data in a newer format is refused, and left as it is', async (t) => {
    await store.commit(new Change().putJson(FORMAT_KEY, FORMAT_VERSION + 1))
    await store.close()
    for (const attempt of ['first', 'second']) await t.rejects(open(), /in format \d+.*Run a newer release/, attempt)
  })
}
