import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { fillBody } from '../../dist/router/templates/templates.js'
import { advance } from '../../dist/router/watches/episode.js'

/** Gives the event of each step. */
function eventsOf(watch, ...steps) {
  let episode
  return steps.map((facts) => {
    const all = { downMs: 0, upSince: 0, mayClear: true, isKnown: true, ...facts }
    const { next, event = '-' } = advance(watch, episode, all)
    episode = next
    t.equal(advance(watch, next, all).event, undefined, 'and once only')
    return event
  })
}

t.test('silence counts from the last reading, and not while the server is down', async (t) => {
  const watch = { when: { silent: true }, seconds: 600 }
  const at = (now, heardAt, more) => ({ now: now * MINUTE, heardAt: heardAt * MINUTE, ...more })
  t.strictSame(eventsOf(watch, at(0, 0), at(10, 4), at(14, 4), at(30, 4), at(31, 5), at(32, 32), at(42, 32)), [
    '-',
    '-',
    'fire',
    '-',
    '-',
    'clear',
    'fire',
  ])
  const restarted = { downMs: HOUR, upSince: 69 * MINUTE }
  t.strictSame(eventsOf(watch, at(0, 0), at(78, 0, restarted), at(79, 0, restarted)), ['-', '-', 'fire'])
})

t.test('with a condition for clearing, a value that wavers makes one episode', async (t) => {
  const watch = { when: { condition: {} }, seconds: 0 }
  const steps = [6.1, 5.9, 6.2, 5.5, 4.9, 6.1].map((value, now) => ({ now, holds: value > 6, mayClear: value < 5 }))
  t.strictSame(eventsOf(watch, ...steps), ['fire', '-', '-', '-', 'clear', 'fire'])
})

t.test('a body for people mentions nobody, has local dates, and is bounded', async (t) => {
  const scope = { payload: { say: 'a"\n@everyone <!channel>', at: '@' }, firedAt: '2027-06-05T10:00:00.000Z' }
  const fill = (body) => fillBody(body, scope, 'Europe/Berlin', 'body')
  const harmless = 'a"\n@\u200beveryone <\u200b!channel>'
  t.strictSame(JSON.parse(fill({ text: '@here {{ payload.say | raw }}{{ nothing }}' })), { text: `@here ${harmless}` })
  t.strictSame(JSON.parse(fill('{"a": {{ payload.say | json }}, "b": "{{ payload.say }}"}')), {
    a: harmless,
    b: harmless,
  })
  t.equal(
    fill('{{ payload.at }}everyone {{ firedAt | date: "%H:%M" }}{{ payload.constructor }}'),
    '@\u200beveryone 12:00',
  )
  t.equal(fill('[1st floor] {{ firedAt | date: "%H" }}'), '[1st floor] 12', 'and a bracket does not make it JSON')
  t.throws(() => fill('{% for i in (1..99999999) %}x{% endfor %}'), /could not be filled in/)
  t.throws(() => fill('{% for i in (1..3000) %}{{ payload.say }}{% endfor %}'), /over 65536|limit/)
})
