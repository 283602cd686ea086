import t from 'tap'
import { DIALECTS } from './crash/devices.js'
import { Ledger } from './crash/ledger.js'
import { deliveryFaults } from './crash/message-accounts.js'
import { Orders } from './crash/orders.js'
import { Sensor } from './crash/sensor.js'
import { runFaults } from './crash/timetable.js'

const at = (ms) => new Date(ms).toISOString()
const kindsOf = (faults) => faults.map((fault) => fault.split(':')[0])

/** A command that expires at 1,000 ms, from steps such as "sent 10". */
function command(steps, more) {
  const timeline = ['pending 0', ...steps]
    .map((step) => step.split(' '))
    .map(([status, ms]) => ({ status, timestamp: at(Number(ms)) }))
  const { status, timestamp: completedAt } = timeline.at(-1)
  const attempts = timeline.filter((step) => step.status === 'sent').length
  const fixed = { commandId: 'c', deviceId: 'pump', payload: {}, timestamp: at(0), options: { expireAfter: 1 } }
  return { ...fixed, timeline, status, completedAt, attempts, ...more }
}

/** The kinds of fault in a command whose end was heard of at 500 ms, and which reached a device at those times. */
function judge(record, arrivals = [], { deviceId = 'pump', wasCancelled = false, now = 500 } = {}) {
  const ledger = new Ledger()
  if (wasCancelled) ledger.noteCancelRequest('c')
  for (const sentAfter of arrivals) ledger.noteArrival('c', { deviceId, sentAfter })
  ledger.noteRecord(record, { now })
  return kindsOf(ledger.close())
}

const DONE = ['sent 10', 'completed 20']

t.test('a command must end in exactly one outcome, and the one that it deserves', async (t) => {
  t.strictSame(judge(command(DONE), [10]), [])
  t.strictSame(judge(command(['sent 10']), [10]), ['no outcome'])
  t.strictSame(judge(command(['sent 10', 'failed 15', 'completed 20']), [10]), ['several outcomes'])
  t.strictSame(judge(command(DONE)), ['wrong outcome'], 'no device has seen it')
  t.strictSame(judge(command(DONE, { payload: { fails: true } }), [10]), ['wrong outcome'])
  t.strictSame(judge(command(['cancelled 20'])), ['wrong outcome'], 'nobody asked')
  t.strictSame(judge(command(['expired 999'])), ['wrong outcome'], 'too early')
  t.strictSame(judge(command(['expired 1000'])), [])
})

t.test('a command must not be sent after its end or expiry, unrecorded, or elsewhere', async (t) => {
  const cancelled = command(['sent 10', 'cancelled 20'])
  t.strictSame(judge(cancelled, [10], { wasCancelled: true }), [])
  t.strictSame(judge(cancelled, [501], { wasCancelled: true }), ['sent after its end'])
  t.strictSame(judge(command(['cancelled 20', 'sent 30']), [], { wasCancelled: true }), ['sent after its end'])
  t.strictSame(judge(command(['sent 10', 'expired 1000']), [1001], { now: 2000 }), ['sent after its expiry'])
  t.strictSame(judge(command(DONE), [10, 11]), ['sent without a record'])
  t.strictSame(judge(command(DONE), [10], { deviceId: 'fan' }), ['sent to another device'])
})

t.test('a command must not vanish, lose a step, or be made twice for one request', async (t) => {
  const ledger = new Ledger()
  ledger.noteRecord(command(DONE))
  t.strictSame(kindsOf(ledger.noteListing([command(['sent 10'])])), ['rewritten'])
  t.strictSame(kindsOf(ledger.noteListing([], { isWhole: true })), ['lost'])
  ledger.noteListing(['a', 'b'].map((commandId) => command(['expired 1000'], { commandId, payload: { ticket: 1 } })))
  t.strictSame(kindsOf(ledger.close()), ['made twice'])
})

t.test('a batch must have a command for each device, and count them rightly', async (t) => {
  const faults = async (deviceIds, counts) => {
    const ledger = new Ledger()
    for (const commandId of deviceIds) ledger.noteRecord(command(DONE, { commandId, batchId: 'b' }))
    return kindsOf(await new Orders(ledger).close({ request: async () => ({ body: { counts } }) }))
  }
  const all = DIALECTS.length
  t.strictSame(await faults(DIALECTS, { completed: all }), [])
  t.strictSame(await faults(DIALECTS, { completed: all - 1, sent: 1 }), ['miscounted'])
  t.strictSame(await faults(DIALECTS.slice(1), { completed: all - 1 }), ['miscounted'])
})

t.test('a reaction must fire once for each report that earns it', async (t) => {
  const faults = (firings) => {
    const sensor = new Sensor('door', 'pump')
    sensor.onAcknowledged({ body: {} })
    return kindsOf(sensor.faults({ firingsOf: () => firings }))
  }
  t.strictSame([0, 1, 2].map(faults), [['lost'], [], ['repeated']])
})

t.test('each occurrence of a schedule must make its commands once', async (t) => {
  const run = (ms, commandId, more) => ({ dueAt: at(ms), ranAt: at(ms), outcome: 'ran', commandId, ...more })
  const faults = (runs, ids) =>
    kindsOf(
      runFaults(
        's',
        runs,
        ids.map((commandId) => ({ commandId })),
      ),
    )
  t.strictSame(faults([run(0, 'a'), run(1000, 'b')], ['a', 'b']), [])
  t.strictSame(faults([run(0, 'a'), run(0, 'b')], ['a', 'b']), ['repeated'])
  t.strictSame(faults([run(0, 'a'), run(2000, 'b')], ['a', 'b']), ['follows a gap'])
  t.strictSame(faults([run(0, 'a')], ['a', 'b']), ['without a run'])
  t.strictSame(faults([run(0, 'a')], []), ['without its commands'])
  t.strictSame(faults([run(5, 'a', { ranAt: at(4) })], ['a']), ['early'])
  t.strictSame(faults([run(0, undefined, { outcome: 'failed' })], []), ['failed'])
})

t.test('a message must arrive, in order, and at QoS 2 once, also among several members', async (t) => {
  const member = (...numbers) => ({
    arrivals: numbers.map((number) => ({ from: 'p', number, qos: number > 1 ? 2 : 1 })),
  })
  const faults = (...members) =>
    kindsOf(deliveryFaults({ name: 's', members }, [{ name: 'p', acknowledged: new Set([1, 2, 3]) }]))
  t.strictSame(faults(member(1, 1, 3), member(2)), [])
  t.strictSame(faults(member(1, 3, 2)), ['out of order'])
  t.strictSame(faults(member(1, 2, 3), member(3)), ['repeated'])
  t.strictSame(faults(member(1, 3)), ['lost'])
})
