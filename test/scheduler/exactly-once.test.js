import t from 'tap'
import { eachStore } from '../support/server.js'
import { startServerProcess } from '../support/server-process.js'
import { addSchedule, pathOf, reread, runsOf } from './support.js'

const DEVICES = ['a', 'b', 'c']
const SCHEDULES = 12

t.jobs = 2

eachStore(
  t,
  'each occurrence makes its commands exactly once when the server is killed as they fall due',
  async (t, start) => {
    const server = await start()
    for (const id of DEVICES) await server.addDevice({ id, groups: ['all'] })
    // The one-offs are milliseconds apart, so a kill finds some done, some under way and some still to come.
    const second = Math.ceil(Date.now() / 1000) * 1000
    const add = (schedule, n) => addSchedule(server, schedule, { command: { group: 'all', type: `job${n}` } })
    const everySecond = { cron: '* * * * * *' }
    const schedules = await Promise.all(
      Array.from({ length: SCHEDULES }, (_, n) => add(n % 2 ? everySecond : { time: second + 1000 + n * 2 }, n)),
    )
    const watcher = await server.watch('beat/first')
    await addSchedule(server, { time: second + 1004 }, { publish: { topic: 'beat/first', payload: '' } })
    await watcher.take()
    await server.crashAndRestart()
    await addSchedule(server, everySecond, { publish: { topic: 'beat/each', payload: '' } })
    await (await server.watch('beat/each')).take()
    await server.crashAndRestart()
    await (await server.watch('beat/each')).take()
    await Promise.all(schedules.map((schedule) => server.request('DELETE', pathOf(schedule))))

    const commands = await server.ok('GET', '/commands?limit=1000')
    for (const [n, schedule] of schedules.entries()) {
      const runs = (await runsOf(server, schedule)).reverse()
      const ran = runs.filter(({ outcome }) => outcome === 'ran')
      const made = commands.filter(({ type }) => type === `job${n}`)
      t.strictSame(
        made.map(({ batchId, deviceId }) => `${batchId} ${deviceId}`).sort(),
        ran.flatMap(({ batchId }) => DEVICES.map((id) => `${batchId} ${id}`)).sort(),
        'one command for each run and device, and no other',
      )
      t.strictSame(
        runs.map(({ dueAt }) => Date.parse(dueAt)),
        runs.map((_, index) => Date.parse(schedule.nextRunAt) + index * 1000),
        'each occurrence is in the log once',
      )
      t.ok(n % 2 ? ran.length >= 2 : ran.length === 1, `it ran ${ran.length} times`)
      t.strictSame(
        ran.filter(({ dueAt, ranAt }) => ranAt < dueAt),
        [],
        'none was early',
      )
      t.equal((await reread(server, schedule)).runCount, ran.length)
    }
  },
  startServerProcess,
)
