import t from 'tap'
import { eachStore } from '../../support/server.js'
import { Bench, refusal } from './bench.js'

const DAY = 86_400

eachStore(t, 'history is newest first, filtered, paged, and kept for the retention', async (t, start) => {
  const server = await start({ now: '2027-03-01T12:00:00Z', settings: { retentionDays: 2 } })
  const bench = new Bench(server)
  // One id starts with the other, which a scan by prefix could confuse.
  const [pump, other] = [await bench.add({ id: 'pump' }), await bench.add({ id: 'pump:2' })]
  const plan = { a: [pump, 'config'], b: [pump, 'reboot'], c: [other, 'config'], d: [pump, 'config'] }
  const made = {}
  for (const [name, [device, type]] of Object.entries(plan)) {
    made[name] = await bench.send(device, type, { name, options: { expireAfter: (name === 'b' ? 9 : 0.5) * DAY } })
    await bench.pass(60)
  }
  await bench.cancel(made.a)
  const list = async (path) => {
    const { body, headers } = await server.request('GET', path)
    return `${body.map(({ payload }) => payload.name).join('')} of ${headers['x-total-count']}`
  }
  const history = '/devices/pump/commands/history'
  const expected = {
    '/commands': 'dcba of 4',
    '/commands?limit=3&page=2': 'a of 4',
    '/commands?page=2': ' of 4',
    '/commands?deviceId=pump:2': 'c of 1',
    '/commands?type=config&status=queued': 'dc of 2',
    '/commands?startTime=2027-03-01T12:01:00Z&endTime=2027-03-01T12:02:00Z': 'cb of 2',
    [history]: 'dba of 3',
    [`${history}?type=config&limit=1&page=2`]: 'a of 2',
    [`${history}?status=cancelled`]: 'a of 1',
    [`${history}?startTime=2027-03-01%2012:01`]: 'db of 2',
    [`${history}?endTime=${Date.parse('2027-03-01T12:00:30Z') / 1000}`]: 'a of 1',
  }
  for (const [path, names] of Object.entries(expected)) t.equal(await list(path), names, path)
  for (const query of ['status=done', 'startTime=05/06/2027', 'limit=1001', 'colour=red']) {
    t.match(await server.request('GET', `${history}?${query}`), refusal(400), query)
  }
  t.match(await server.request('GET', '/devices/nobody/commands/history'), refusal(404))
  t.equal((await server.request('GET', history, undefined, await server.addUser('vera', 'viewer'))).status, 200)

  await bench.pass(DAY)
  t.equal(await list('/commands?status=expired'), 'dc of 2')
  await bench.pass(3 * DAY)
  t.equal(await list('/commands'), 'b of 1', 'an open command outlives the retention')
  t.equal(await list(history), 'b of 1')
  t.match(await server.request('GET', `/commands/${made.a.commandId}`), refusal(404))
})
