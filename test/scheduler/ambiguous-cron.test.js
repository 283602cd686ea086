import t from 'tap'
import { Change } from '../../dist/persistence/change.js'
import { openStore } from '../../dist/persistence/open-store.js'
import { startTestServer } from '../support/server.js'
import { addSchedule, logOf, PUBLISH, pathOf, reread } from './support.js'

const AWS_NOON = '0 12 * * ? *'
const server = await startTestServer(t, { now: Date.parse('2027-03-01T08:00:00Z') })

t.test("six fields in AWS's spelling are refused, with a line for each meaning", async (t) => {
  for (const [cron, meanings] of [
    [AWS_NOON, /"0 12 \* \* \*".*"0 12 \* \* \* \*"/],
    [' 0  12 1 * ? 2027', /"0 12 1 \* \*"/],
    ['0 12 ? * 2-6 *', /"0 12 \* \* 1-5".*"0 12 \* \* 2-6 \*"/],
  ]) {
    const refused = { status: 400, body: { error: { code: 'invalid_schedule', message: meanings } } }
    t.match(await server.request('POST', '/schedules', { schedule: { cron }, publish: PUBLISH }), refused)
    t.match(await server.request('POST', '/schedules/preview', { schedule: { cron } }), refused)
  }
  for (const cron of ['0 12 * * ?', '0 0 12 * * ?', '0 0 12 ? * *'])
    t.same(await server.ok('POST', '/schedules/preview', { schedule: { cron }, count: 1 }), await noon(), cron)
})

const noon = () => server.ok('POST', '/schedules/preview', { schedule: { cron: '0 12 * * *' }, count: 1 })

t.test('a stored one runs with seconds first, is warned of, and can be paused and edited', async (t) => {
  const made = await addSchedule(server, { cron: '0 12 * * * *' })
  t.equal(made.warning, undefined)
  await server.stop()
  const store = await openStore({ ...server.settings, clock: server.clock, log: server.log })
  const key = `schedule/${made.scheduleId}`
  const { value, version } = await store.getJson(key)
  await store.commit(new Change().putJson(key, { ...value, timing: { ...value.timing, cron: AWS_NOON } }, version))
  await store.close()
  await server.start()

  t.has(await server.log.seen(/two meanings/), { level: 'warn', scheduleId: made.scheduleId })
  for (const minutes of [12, 60]) await server.clock.advance(minutes * 60_000)
  t.same(await logOf(server, made), ['2027-03-01 08:12 ran', '2027-03-01 09:12 ran'])
  t.match((await reread(server, made)).warning, /runs with seconds first.*"0 12 \* \* \*"/)
  const edit = (body) => server.request('PATCH', pathOf(made), body)
  for (const body of [{ status: 'paused' }, { status: 'active' }, { schedule: { cron: AWS_NOON, graceSeconds: 5 } }])
    t.match(await edit(body), { status: 200, body: { warning: String } })
  t.equal((await edit({ schedule: { cron: '0 13 * * ? *' } })).status, 400)
  t.equal((await edit({ schedule: { cron: '0 12 * * *' } })).body.warning, undefined)
})
