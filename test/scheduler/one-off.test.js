import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import t from 'tap'
import { DAY, HOUR, MINUTE } from '../../dist/common/clock.js'
import { eachStore, startTestServer } from '../support/server.js'

const at = (time, topic, more) => ({ schedule: { time, ...more }, publish: { topic, payload: 'on' } })

eachStore(
  t,
  'after downtime a run within its grace happens, and an older one is recorded as missed',
  async (t, start) => {
    const server = await start()
    const session = { clientId: 'lamp', clean: false }
    await server.watch('lamp/#', session)
    const old = await server.ok('POST', '/schedules', at('2027-03-01 12:10', 'lamp/old'))
    const recent = await server.ok('POST', '/schedules', at('2027-03-01 13:30', 'lamp/recent'))
    await server.restart({ downFor: 2 * HOUR })
    const lamp = await server.connect(session)
    t.match(await lamp.take(), { topic: 'lamp/recent', text: 'on' })
    t.match(await server.ok('GET', `/schedules/${old.scheduleId}/runs`), [{ outcome: 'missed', ranAt: null }])
    t.match(await server.ok('GET', `/schedules/${recent.scheduleId}`), {
      status: 'finished',
      runCount: 1,
      lastRunAt: '2027-03-01T14:00:00.000Z',
    })
    await server.clock.advance(31 * DAY)
    t.strictSame(await server.ok('GET', '/schedules'), [], 'ended schedules go with the retention')
  },
)

t.test('a scheduled publish to a shadow updates it', async (t) => {
  const server = await startTestServer(t)
  const publish = { topic: '$aws/things/lamp/shadow/update', payload: { state: { desired: { on: true } } } }
  await server.ok('POST', '/schedules', { schedule: { time: '2027-03-01 12:01' }, publish })
  await server.clock.advance(MINUTE)
  t.match(await server.ok('GET', '/things/lamp/shadow'), { version: 1, state: { desired: { on: true } } })
})

t.test('schedules are listed newest first, paged and filtered, and a past one is refused', async (t) => {
  const server = await startTestServer(t)
  const made = []
  for (const name of ['a', 'b', 'c'])
    made.push(await server.ok('POST', '/schedules', { name, ...at('2028-01-01', 'x') }))
  await server.ok('DELETE', `/schedules/${made[1].scheduleId}`)
  const names = async (query) => {
    const { body, headers } = await server.request('GET', `/schedules${query}`)
    return [body.map(({ name }) => name).join(''), headers['x-total-count']]
  }
  t.strictSame(await names(''), ['cba', '3'])
  t.strictSame(await names('?limit=2&page=2'), ['a', '3'])
  t.strictSame(await names('?status=active'), ['ca', '2'])
  t.match(await server.request('POST', '/schedules', at('2027-03-01 11:58', 'x')), {
    status: 400,
    body: { error: { code: 'invalid_schedule' } },
  })
  t.equal((await server.request('POST', '/schedules', at('2027-03-01 11:59:30', 'x'))).status, 201)
  const { token } = await server.addUser('vera', 'viewer')
  t.equal((await server.request('POST', '/schedules', at('2028-01-01', 'x'), { token })).status, 403)
  t.equal((await server.request('DELETE', `/schedules/${made[0].scheduleId}`, undefined, { token })).status, 403)
})

t.test('the real tick goes on after the wall clock jumps decades forward and then back', async (t) => {
  const program = `
    const RealDate = Date
    let shift = -RealDate.now()
    globalThis.Date = class extends RealDate {
      constructor(...args) { args.length ? super(...args) : super(RealDate.now() + shift) }
      static now() { return RealDate.now() + shift }
    }
    const { systemClock } = await import(${JSON.stringify(new URL('../../dist/scheduler/system-clock.js', import.meta.url))})
    const shifts = [0, -3600_000, -3600_000]
    const stop = systemClock.everySecond(() => {
      console.log('tick')
      shift = shifts.shift()
      if (shift === undefined) { shift = 0; stop() }
    })`
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program], {
    timeout: 60_000,
  })
  t.equal(stdout, 'tick\n'.repeat(4))
})
