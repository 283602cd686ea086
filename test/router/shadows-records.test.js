import t from 'tap'
import { applyPatch } from '../../dist/router/shadows/document.js'
import { ShadowRecords } from '../../dist/router/shadows/records.js'
import { redisMissing, startRedis } from '../support/redis.js'
import { testRuntime } from '../support/runtime.js'

const id = { thing: 'lamp', name: 'config' }
const report = (key) => (shadow) => ({ shadow: applyPatch(shadow, { reported: { [key]: true } }, 1) })

for (const kind of ['embedded', 'redis']) {
  const skip = kind === 'redis' && redisMissing
  t.test(`two writers that share the ${kind} store lose no update, and keep their order`, { skip }, async (t) => {
    const { store } = await testRuntime(t, kind === 'redis' ? { redisUrl: (await startRedis(t)).url } : {})
    const writers = [new ShadowRecords(store), new ShadowRecords(store)]
    const versions = await Promise.all(
      writers.map((records, writer) => {
        const revisions = Array.from({ length: 100 }, (_, n) => records.revise(id, report(`${writer}-${n}`)))
        return Promise.all(revisions.map(async (revision) => (await revision).shadow.version))
      }),
    )
    for (const own of versions) t.ok(own.every((version, n) => n === 0 || version > own[n - 1]))
    t.equal(new Set(versions.flat()).size, 200, 'no version is given twice')
    t.equal(Object.keys((await writers[0].read(id)).state.reported).length, 200)
    t.same(await writers[1].names('lamp', 10), ['config'])
  })
}
