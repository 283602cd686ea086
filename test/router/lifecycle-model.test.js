import fc from 'fast-check'
import t from 'tap'
import { isOpen, STATUSES } from '../../dist/router/commands/command.js'
import { advance, deadlineOf } from '../../dist/router/commands/lifecycle.js'

const failure = { code: 'device_error', message: 'no' }
const ANSWERS = ['acknowledged', 'progressed', 'succeeded', 'failed']

const commands = fc
  .record({
    status: fc.constantFrom('queued', 'queued', 'awaiting_approval'),
    notBefore: fc.constantFrom(undefined, 5000),
    completeOn: fc.constantFrom('result', 'ack', 'delivery'),
    retry: fc.option(fc.record({ count: fc.nat(3), interval: fc.nat(20), exponentialBackoff: fc.boolean() }), {
      nil: undefined,
    }),
    expireAfter: fc.constantFrom(3, 40, 3600),
  })
  .map(({ status, notBefore, ...options }) => ({
    status,
    notBefore,
    options: { timeout: 10, completeWithin: 30, ...options },
    expiresAt: (notBefore ?? 0) + options.expireAfter * 1000,
    attempts: 0,
    retries: 0,
    timeline: [[status, 0]],
  }))

const kinds = [
  'sent',
  'sent',
  'sent',
  'tick',
  'tick',
  'delivered',
  'lost',
  'approved',
  'denied',
  'cancelled',
  ...ANSWERS,
]
const steps = fc.array(
  fc.record({
    kind: fc.constantFrom(...kinds),
    wait: fc.constantFrom(0, 0, 1000, 11_000, 45_000),
    isStale: fc.boolean(),
  }),
  { maxLength: 30, size: 'max' },
)

function faultIn(before, after, kind, now, hasAnswered) {
  const rank = ({ status }) => Math.min(STATUSES.indexOf(status), STATUSES.indexOf('completed'))
  const wasGivenUp = ['timeout', 'no_result'].includes(before.failure?.code)
  const wasCutShort = ['cancelled', 'expired'].includes(before.status)
  const isResult = kind === 'succeeded' || kind === 'failed'
  const isSent = after.attempts > before.attempts
  const faults = {
    'an ended command changed': !isOpen(before) && after !== before && !((wasGivenUp || wasCutShort) && isResult),
    'a result undid a cancelling or an expiry': wasCutShort && after.status !== before.status,
    'a late result was ignored': wasGivenUp && isResult && after === before,
    'it went back': rank(after) < rank(before) && !(after.status === 'queued' && ['lost', 'tick'].includes(kind)),
    'it was sent again after an answer': isSent && hasAnswered,
    'it was sent early, late or unapproved':
      isSent && (now < (before.notBefore ?? 0) || now >= before.expiresAt || before.status !== 'queued'),
    'it was answered before it was sent': before.attempts === 0 && ANSWERS.includes(kind) && after !== before,
    'it was retried too often': after.retries > (after.options.retry?.count ?? 0),
    'a delivered command expired': after.status === 'expired' && after.deliveredAt !== undefined,
    'an open command has no deadline': isOpen(after) && !Number.isInteger(deadlineOf(after)),
    'a tick left a deadline behind': kind === 'tick' && deadlineOf(after) <= now,
    'the timeline does not end in the status': after.timeline.at(-1)[0] !== after.status,
    'the failure does not fit the status': (after.status === 'failed') !== (after.failure !== undefined),
  }
  return Object.keys(faults).find((name) => faults[name])
}

t.test('no order of events breaks the rules of the lifecycle, and every command ends', async (t) => {
  const reached = new Set()
  const property = fc.property(commands, steps, (first, events) => {
    let command = first
    let now = 0
    let hasAnswered = false
    for (const { kind, wait, isStale } of events) {
      now += wait
      const frozen = JSON.stringify(command)
      const next = advance(
        command,
        { kind, attempt: command.attempts - Number(isStale), status: kind, note: 'x', failure },
        now,
      )
      const fault =
        JSON.stringify(command) !== frozen ? 'its input changed' : faultIn(command, next, kind, now, hasAnswered)
      if (fault) throw new Error(`${fault}: ${command.status} + ${kind} = ${next.status}`)
      hasAnswered ||= ANSWERS.includes(kind) && command.attempts > 0
      command = JSON.parse(JSON.stringify(next))
      reached.add(command.status)
    }
    return !isOpen(advance(command, { kind: 'tick' }, now + 1e10))
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 20270301, numRuns: 5000 }))
  t.strictSame([...reached].sort(), [...STATUSES].sort(), 'the runs reach every status')
})
