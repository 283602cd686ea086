import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { openBackend, openStore } from '../../dist/persistence/open-store.js'
import { LatestValues } from '../../dist/runtime/latest-values.js'
import { loneServer } from '../../dist/runtime/nodes.js'
import { FakeClock } from '../support/fake-clock.js'
import { scratchFolder } from '../support/folders.js'
import { TestLog } from '../support/log.js'

const nextTurn = () => new Promise(setImmediate)

/** Values in a store that is in the middle of a flush until `release`. `flushes` has the keys of each synced one after it. */
async function behindFlush(t) {
  const options = { dataDir: scratchFolder(), clock: new FakeClock(), log: new TestLog() }
  const backend = await openBackend(options)
  const store = await openStore(options, [], backend)
  t.teardown(() => store.close())
  const values = new LatestValues({ store, nodes: loneServer() }, 'value')
  await values.start()

  const write = backend.write.bind(backend)
  const flushes = []
  const release = await new Promise((isHeld) => {
    backend.write = (first) => {
      backend.write = (commits) => {
        flushes.push(commits.flat().map(({ key }) => key))
        return write(commits)
      }
      return new Promise(isHeld).then(() => write(first))
    }
    store.commitInBackground(new Change().put('other/key', ''))
  })
  return { values, flushes, release }
}

t.test('values that come while a write waits for its flush go with it', async (t) => {
  const { values, flushes, release } = await behindFlush(t)
  for (const id of ['a', 'b', 'c']) {
    values.set(id, 1)
    await nextTurn()
  }
  release()
  await values.saved()
  t.same(flushes, [['value/a', 'value/b', 'value/c']])
})

t.test('a flood from one id costs one more write, and its last value is stored', async (t) => {
  const { values, flushes, release } = await behindFlush(t)
  for (let count = 1; count <= 100; count++) {
    values.set('a', count)
    await nextTurn()
  }
  release()
  await values.saved()
  t.same(flushes, [['value/a'], ['value/a']])
  t.equal(await values.stored('a'), 100)
})

t.test('a value that will be acknowledged is synced, though it joins a lazy write', async (t) => {
  const { values, flushes, release } = await behindFlush(t)
  values.set('lazy', 1, true)
  await nextTurn()
  values.set('acknowledged', 2)
  release()
  await values.saved()
  t.same(flushes, [['value/lazy', 'value/acknowledged']])
})
