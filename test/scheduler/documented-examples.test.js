import { readFileSync } from 'node:fs'
import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { unread } from '../router/commands/bench.js'
import { startTestServer } from '../support/server.js'
import { logOf, reread } from './support.js'

const CURL = /^curl .*?localhost:8080(\S+) -d '([^']*)'/gm
const CURL_TYPE = { headers: { 'content-type': 'application/x-www-form-urlencoded' } }

/** A page's text, and a function for each of its curl commands. */
function readPage(name, server) {
  const text = readFileSync(new URL(`../../docs/${name}.md`, import.meta.url), 'utf8')
  const requests = [...text.matchAll(CURL)].map(
    ([, path, body]) =>
      () =>
        server.ok('POST', path, body, CURL_TYPE),
  )
  return { text, requests }
}

async function listeningDevice(server, id, groups) {
  return server.watch(`default/devices/${id}/commands/#`, { as: await server.addDevice({ id, groups }) })
}

t.test('one request sets a group to low power at 22:00 in Berlin for seven days', async (t) => {
  const server = await startTestServer(t, { now: '2027-03-25T12:00Z' })
  const members = [await listeningDevice(server, 'a', ['sensors']), await listeningDevice(server, 'b', ['sensors'])]
  const outsider = await listeningDevice(server, 'c', [])
  const { text, requests } = readPage('schedules', server)
  const [create, preview] = requests
  const schedule = await create()
  // Summer time begins on the 28th.
  const times = [25, 26, 27, 28, 29, 30, 31].map((day) => `2027-03-${day} ${day < 28 ? 21 : 20}:00`)
  for (const time of times) {
    await server.clock.advanceTo(`${time}Z`)
    for (const member of members) t.has((await member.take()).json, { mode: 'lowPower' })
  }
  await server.clock.advance(2 * DAY)
  t.strictSame(await Promise.all([...members, outsider].map(unread)), [[], [], []])
  t.strictSame(
    await logOf(server, schedule),
    times.map((time) => `${time} ran`),
  )
  t.has(await reread(server, schedule), { status: 'finished', runCount: 7 })
  t.strictSame(await preview(), JSON.parse(/```json\n(.*?)```/s.exec(text)[1]), 'the preview is as shown')
})

t.test('one request tells a device over 75 degrees to reduce speed, as the table of readings shows', async (t) => {
  const server = await startTestServer(t)
  const [motor, other] = [await listeningDevice(server, 'motor'), await listeningDevice(server, 'other')]
  const { text, requests } = readPage('reactions', server)
  await requests[0]()
  const rows = [...text.matchAll(/^\| (\d\d:\d\d) \| `(.*?)` \| (fires)?/gm)]
  t.equal(rows.length, 8)
  for (const [, time, message, fires] of rows) {
    await server.clock.advanceTo(`2027-03-01T${time}Z`)
    await motor.publish('default/devices/motor/telemetry', message)
    if (fires) t.has((await motor.take('default/devices/motor/commands/control')).json, { action: 'reduceSpeed' })
    t.strictSame(await unread(motor), [], time)
  }
  t.strictSame(await unread(other), [])
})
