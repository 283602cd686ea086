import { readFileSync } from 'node:fs'
import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { under } from '../../dist/persistence/keys.js'
import { until } from '../router/commands/bench.js'
import { testRuntime } from '../support/runtime.js'

const MEGABYTE = 1024 * 1024

function mappedMegabytes() {
  const [, kilobytes = 0] = /data\.mdb\n(?:.*\n)*?Rss:\s+(\d+)/.exec(readFileSync('/proc/self/smaps', 'utf8')) ?? []
  return kilobytes / 1024
}

t.test(
  'the embedded store lets go of the pages it has touched, while reads go on',
  { skip: process.platform !== 'linux' },
  async (t) => {
    const { store } = await testRuntime(t)
    let wrongReads = 0
    for (let index = 0; index < 80; index++) {
      const written = store.commit(new Change().put(`big/${index}`, Buffer.alloc(MEGABYTE, index)).add('count', 1))
      let isWritten = false
      written.then(() => {
        isWritten = true
      })
      while (index > 0 && !isWritten) {
        if ((await store.get(`big/${index - 1}`)).value.at(-1) !== index - 1) wrongReads++
        await new Promise(setImmediate)
      }
      await written
    }
    t.strictSame([wrongReads, await store.counter('count'), await store.count(under('big/'))], [0, 80, 80])
    t.ok(mappedMegabytes() < 40, `${mappedMegabytes()} of 80 MB are mapped`)

    for (const index of [0, 1]) await store.commit(new Change().put(`big/${index}`, Buffer.alloc(2 * MEGABYTE, 7)))
    await store.get('big/1')
    await until(mappedMegabytes, (megabytes) => megabytes === 0)
    t.equal((await store.get('big/1')).value.at(-1), 7, 'and of all of them after a burst, which it reads again')
  },
)
