import t from 'tap'
import { needRedis } from '../cluster/support.js'
import { PartitionRun } from './partition/partition-run.js'

needRedis(t)
t.setTimeout(300_000)

t.test(
  'the accounts hold when a node is cut from Redis, a node is frozen, and the master is replaced while it still has a replica',
  async (t) => {
    const run = new PartitionRun(t, { seed: 7, nodes: 2 })
    await run.begin()
    await run.round({ kind: 'node cut', isLong: false })
    await run.round({ kind: 'node frozen', isLong: false })
    await run.round({ kind: 'master replaced' })
    await run.finish()
    const { qos1, qos2, commands, revocations, runs, owed } = run.counts
    t.strictSame(run.faults, [], JSON.stringify(run.counts))
    t.ok(Math.min(qos1, qos2, commands, revocations, runs, owed) > 0)
  },
)
