import t from 'tap'
import { texts } from '../broker/support.js'
import { Bench } from '../router/commands/bench.js'
import { startRedis } from '../support/redis.js'
import { allFrom, needRedis, PRESENCE } from './support.js'
import { obey, startProcesses, WILLS, willOf } from './traffic.js'

needRedis(t)

t.test('a node that was frozen and given up repeats no will, drops its connections and serves again', async (t) => {
  const [a, b] = await startProcesses(t, (await startRedis(t)).url)
  const onB = new Bench(b)
  const [mover, stayer] = [await onB.add(), await onB.add()]
  const [moved, stayed] = [await obey(a, mover), await obey(a, stayer)]
  const watcher = await b.watch([`${PRESENCE}/${mover.id}`, WILLS, 'end'])
  a.child.kill('SIGSTOP')
  t.same(texts(await watcher.takeMany(2, WILLS)).sort(), [willOf(mover).payload, willOf(stayer).payload])
  await moved.drop()
  await obey(b, mover)
  a.child.kill('SIGCONT')
  await stayed.closed
  await a.log.seen(/joined again/)
  const later = await allFrom([a, b], watcher)
  t.same(
    later.map(({ json }) => json.eventType),
    ['disconnected', 'connected'],
  )
  await new Bench(a).shows(mover, ({ online }) => online)
  t.equal((await new Bench(a).run(mover, 'config')).status, 'completed')
})
