import t from 'tap'
import { range, resume, texts } from '../broker/support.js'
import { Bench, until } from '../router/commands/bench.js'
import { startRedis } from '../support/redis.js'
import { allFrom, needRedis, PRESENCE } from './support.js'
import { obey, startProcesses, startTraffic, timeUntil, WILLS } from './traffic.js'

needRedis(t)

const TAKEOVER_MS = 15_000

t.test(
  'when the leader is killed under load, the other node takes over and nothing acknowledged is lost',
  async (t) => {
    const [a, b] = await startProcesses(t, (await startRedis(t)).url)
    const [onA, onB] = [new Bench(a), new Bench(b)]
    const devices = await Promise.all(range(20).map(() => onA.add()))
    const stranded = devices.slice(0, 10)
    await Promise.all(devices.map((device) => obey(stranded.includes(device) ? a : b, device)))
    const [deaf] = await onA.online({}, { autoAck: false })
    const mute = await onA.add()
    await onB.listen(mute)
    const watcher = await b.watch([`${PRESENCE}/+`, WILLS, 'end'])
    const keeper = await resume(b, 'keeper')
    await keeper.subscribe(['log', 'chime', 'end'], 2)
    const passer = await b.watch(['log', 'end'], { qos: 2 })
    const members = [await a.watch('$share/g/work'), await b.watch(['$share/g/work', 'end'])]
    const [publisher, employer] = [await a.connect(), await b.connect()]
    const chime = { schedule: { cron: '* * * * * *' }, publish: { topic: 'chime', payload: '' } }
    const { scheduleId } = await b.ok('POST', '/schedules', chime)
    const traffic = startTraffic(t, [
      (n) => onA.send(devices[n % 20], 'config'),
      (n) => onB.send(devices[n % 20], 'config'),
      (n) => publisher.publish('log', String(n), { qos: 2 }).then(() => n),
      (n) => employer.publish('work', String(n)).then(() => n),
    ])
    const [viaA, viaB, logged, given] = traffic.acknowledged
    await timeUntil(performance.now(), () => viaA.length >= 50)
    const unconfirmed = await onA.send(deaf, 'config', { options: { timeout: 600 } })
    t.equal(unconfirmed.status, 'sent')
    const unanswered = await onA.send(mute, 'config', { options: { timeout: 2 } })
    await onB.reaches(unanswered, 'delivered')

    const killedAt = performance.now()
    await a.kill()
    const waiting = b.ok('GET', `/commands/${unanswered.commandId}?wait=30`)
    const isOffline = async (device) => !(await onB.view(device)).online
    const [wills, offline, requeued, deadline] = await Promise.all([
      timeUntil(killedAt, () => watcher.received.filter(({ topic }) => topic.endsWith('/will')).length >= 10),
      timeUntil(killedAt, async () => (await isOffline(deaf)) && (await isOffline(stranded[9]))),
      timeUntil(killedAt, async () => (await onB.statusOf(unconfirmed)) === 'queued'),
      timeUntil(killedAt, () => waiting),
    ])
    t.ok(
      Math.max(wills, offline, requeued, deadline) < TAKEOVER_MS,
      JSON.stringify({ wills, offline, requeued, deadline }),
    )
    t.equal((await waiting).failure.code, 'timeout')
    await traffic.stop()

    const passed = texts(await allFrom([b], passer)).map(Number)
    t.same(passed, range(Math.max(passed.length, logged.length)), 'a clean session has all that the dead node took')
    const undone = () => given.filter((n) => !members.some(({ received }) => texts(received).includes(String(n))))
    await until(undone, ({ length }) => length === 0)
    t.ok(members[0].received.length < given.length / 3, "a group's other member has what was sent to the dead node")

    const told = await allFrom([b], watcher)
    const ids = stranded.map(({ id }) => id).sort()
    const events = told.filter(({ topic }) => ids.some((id) => topic.endsWith(`/disconnected/${id}`)))
    t.same(texts(told.filter(({ topic }) => topic.endsWith('/will'))).sort(), ids)
    t.same(
      events.map(({ json }) => json.disconnectReason),
      Array(10).fill('SERVER_ERROR'),
    )

    t.equal((await (await onB.listen(deaf)).take()).json.commandId, unconfirmed.commandId)
    await Promise.all(stranded.map((device) => obey(b, device)))
    await until(
      () => b.ok('GET', '/commands?status=queued'),
      (queued) => queued.length === 0,
    )
    const open = []
    for (const command of [...viaA, ...viaB]) {
      const now = await until(
        () => onB.read(command),
        ({ status }) => status !== 'sent',
      )
      if (now.status !== 'completed') open.push(await onB.read(command))
    }
    // A device here answers once, so a result that the dead node had not acknowledged is left to the command's timeout.
    const unaccounted = open.filter(
      ({ status, deviceId }) => status !== 'completed' && !(status === 'delivered' && ids.includes(deviceId)),
    )
    t.same(unaccounted, [], `${viaA.length + viaB.length} commands are accounted for`)

    await b.ok('PATCH', `/schedules/${scheduleId}`, { status: 'paused' })
    const kept = await allFrom([b], keeper)
    const numbers = texts(kept.filter(({ topic }) => topic === 'log')).map(Number)
    t.same(numbers, range(Math.max(numbers.length, logged.length)), `${logged.length} messages came once, in order`)
    t.equal(kept.length - numbers.length, (await b.ok('GET', `/schedules/${scheduleId}`)).runCount, 'as did each run')
  },
)
