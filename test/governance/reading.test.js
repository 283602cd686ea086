import t from 'tap'
import { answer } from '../router/commands/bench.js'
import { FORBIDDEN, hears, only, startGoverned } from './support.js'

const bench = await startGoverned(t)
const { server } = bench
const [listed, member, other] = [
  await bench.add({ dialect: 'biot' }),
  await bench.add({ dialect: 'biot', groups: ['mine'] }),
  await bench.add({ dialect: 'biot', groups: ['theirs'] }),
]
const user = await bench.userWith({
  a: { allowed: true, devices: [listed.id] },
  b: { allowed: true, deviceGroups: ['mine'] },
  c: { allowed: false, devices: [other.id] },
})
const viewer = await bench.user('viewer')
const sockets = { narrow: await bench.socket(t, user), viewer: await bench.socket(t, viewer) }
const idle = await bench.socket(t, viewer)
for (const socket of Object.values(sockets)) await socket.emitWithAck('watch')

/** One of each kind of record for a device, by the admin. The reaction comes last. */
async function furnish(device) {
  const command = { deviceId: device.id, type: 'x' }
  const when = { topic: `${device.id}/from-device/status` }
  const { sessionId, context } = await server.ok('POST', `/devices/${device.id}/sessions/usage`, {})
  const measurement = { metadata: { timestamp: bench.timeIn(0), context }, data: { n: 1 } }
  await (await server.connect({ as: device })).publish(`${device.id}/from-device/measurement`, measurement)
  await bench.cancel(await bench.send(device, 'x'))
  return {
    devices: device.id,
    sessions: sessionId,
    commands: (await bench.send(device, 'x')).commandId,
    schedules: (await bench.schedule(server, { command }, 1e6)).scheduleId,
    reactions: (await server.ok('POST', '/reactions', { name: 'r', when, command })).reactionId,
  }
}
const [theirs, ...mine] = [await furnish(other), await furnish(listed), await furnish(member)]

t.test("lists and their totals hold only the role's devices", async (t) => {
  const both = [member.id, listed.id]
  const twice = both.flatMap((id) => [id, id])
  for (const [path, expected] of [
    ['/devices', both],
    ['/devices?group=theirs', []],
    [`/devices?search=${other.id}`, []],
    ['/commands', twice],
    ['/commands?type=x', twice],
    ['/commands?status=queued', both],
    ['/commands?status=cancelled', both],
    [`/commands?deviceId=${other.id}`, []],
    [`/devices/${listed.id}/commands/history`, [listed.id, listed.id]],
    ['/schedules', both],
    ['/schedules?status=active', both],
    ['/schedules?sort=next', both.toReversed()],
    ['/reactions', both],
    ['/sessions', both],
    [`/sessions?deviceId=${other.id}`, []],
  ]) {
    const { body, headers } = await user.request('GET', path)
    const ids = body.map((item) => item.id ?? item.deviceId ?? item.command.deviceId)
    t.strictSame([ids, Number(headers['x-total-count'])], [expected, expected.length], path)
  }
  t.match(await user.ok('GET', '/commands?limit=3&page=2'), { length: 1, 0: { deviceId: listed.id } })
})

t.test(
  'single records are narrowed the same way, and a hidden device looks like one that does not exist',
  async (t) => {
    for (const kind of Object.keys(theirs)) {
      t.equal((await user.request('GET', `/${kind}/${mine[0][kind]}`)).status, 200, kind)
      t.match(await user.request('GET', `/${kind}/${theirs[kind]}`), FORBIDDEN, kind)
    }
    t.match(await user.request('GET', '/devices/nobody'), FORBIDDEN)
    t.match(await user.request('POST', '/devices/nobody/commands/a'), FORBIDDEN)
  },
)

t.test("a watching socket is told of its own devices' changes and of no others", async (t) => {
  const told = async (socket) => {
    await hears(socket, 'changes', ({ reactions }) => reactions?.includes(mine[1].reactions))
    return (kind) => socket.heard.flatMap(([, changes]) => changes[kind] ?? [])
  }
  const [narrow, everything] = [await told(sockets.narrow), await told(sockets.viewer)]
  for (const kind of Object.keys(theirs)) {
    const has = (news) => [...mine, theirs].map((records) => news(kind).includes(records[kind]))
    t.strictSame(has(narrow), [true, true, false], kind)
    t.strictSame(has(everything), [true, true, true], kind)
  }
  const measured = (news) => news('measurements').map(({ sessionId }) => sessionId)
  t.strictSame(measured(narrow), [mine[0].sessions, mine[1].sessions])
  t.equal(measured(everything).length, 3)
  t.strictSame(idle.heard, [])
})

t.test("a schedule that also names others' devices, or a topic out of reach, is hidden", async (t) => {
  const isShown = async (action) => {
    const { scheduleId } = await bench.schedule(server, action, 1e6)
    const lists = [await user.ok('GET', '/schedules'), await user.ok('GET', `/devices/${listed.id}/commands/schedule`)]
    return lists.flat().some((schedule) => schedule.scheduleId === scheduleId)
  }
  t.equal(await isShown({ command: { deviceIds: [listed.id, member.id], type: 'x' } }), true)
  t.equal(await isShown({ command: { group: 'mine', type: 'x' } }), true)
  t.equal(await isShown({ command: { deviceIds: [listed.id, other.id], type: 'x' } }), false)
  t.equal(await isShown({ command: { group: 'theirs', type: 'x' } }), false)
  t.equal(await isShown({ publish: { topic: 'private', payload: {} } }), false)
})

t.test("a reaction does not hear others' devices", async (t) => {
  const [[own, ownClient], [foreign, foreignClient]] = [await bench.online(), await bench.online()]
  const creator = await bench.userWith(only(own))
  const react = (topic) =>
    creator.request('POST', '/reactions', { name: 'r', when: { topic }, command: { deviceId: own.id, type: 'a' } })
  for (const topic of [`default/devices/${foreign.id}/telemetry`, '#']) t.match(await react(topic), FORBIDDEN)
  await react('default/devices/+/telemetry')
  await react('$aws/events/presence/connected/+')
  await foreignClient.publish(`default/devices/${foreign.id}/telemetry`, {})
  await (await server.connect({ as: foreign })).sync()
  t.strictSame(await bench.history(own), [])
  await ownClient.publish(`default/devices/${own.id}/telemetry`, {})
  await server.connect({ as: own })
  t.equal((await ownClient.takeMany(2)).length, 2)
})

t.test("an open socket's commands, statuses and changes follow its role at once", async (t) => {
  const [[before, client], after] = [await bench.online(), await bench.add()]
  const holder = await bench.userWith(only(before))
  const socket = await bench.socket(t, holder)
  const send = ({ id }) => socket.emitWithAck('command', { deviceId: id, type: 'a' })
  const command = await send(before)
  await hears(socket, 'command:status', ({ status }) => status === 'delivered')
  await bench.setRole(holder.role, only(after))
  await socket.emitWithAck('watch')
  socket.heard.length = 0
  await answer(client, command, 'response', 'success', {})
  t.equal(await bench.statusOf(command), 'completed')
  t.match(await send(before), FORBIDDEN.body)
  const { commandId } = await send(after)
  await hears(socket, 'changes', ({ commands }) => commands?.includes(commandId))
  t.notMatch(JSON.stringify(socket.heard), command.commandId)
})
