import { Webhook } from 'standardwebhooks'
import t from 'tap'
import { DAY, MINUTE, SECOND } from '../../../dist/common/clock.js'
import { FORMATS } from '../../../dist/router/channels/formats.js'
import { compose } from '../../../dist/router/channels/message.js'
import { backUp, newPlace, restoreInto } from '../../backup/support.js'
import { startReceiver } from '../../support/receiver.js'
import { eachStore, startTestServer } from '../../support/server.js'
import { startServerProcess } from '../../support/server-process.js'
import { until } from '../commands/bench.js'
import { SERVICES, startService } from './services.js'
import { GATHERING_MS, startAlerts, WARM } from './support.js'

const MARKUP = '<!channel> @everyone @anna *b* _i_ `c` [x](y) ||s|| &amp; ü'
const CONSOLE = { settings: { consoleUrl: 'https://box.lan' } }

for (const [kind, { limit, final }] of Object.entries(SERVICES)) {
  t.test(
    `${kind} gets plain text, is left alone after a 429, and is not asked again after a final error`,
    async (t) => {
      const { server, addRule, report, pass, attempts, shows, message } = await startAlerts(t, undefined, CONSOLE)
      const service = await startService(t, kind)
      const made = await server.ok('POST', '/channels', { name: 'chat', kind, ...service.channel })
      const attempted = async (ms, count) => {
        await pass(ms)
        return until(
          () => attempts('chat'),
          ({ length }) => length === count,
        )
      }
      t.match(await server.ok('POST', '/channels/chat/test'), { ok: true, status: Number, answer: String })
      t.match(service.taken.shift().shown, /^A test from Signalbox\nThe channel chat works/)

      await addRule({
        name: 'Kühlraum *1*',
        when: { field: 'note', operator: '!=', value: 'fine' },
        channels: ['chat'],
      })
      service.refusals.push(limit)
      await report('store', { note: MARKUP })
      const [first] = await attempted(GATHERING_MS, 1)
      const waitMs = Date.parse(first.nextAttemptAt) - server.clock.now()
      t.same([first.outcome, first.status, Math.ceil(waitMs / SECOND)], ['retrying', 429, limit.seconds ?? 5])
      t.match(await attempted(waitMs, 2), [{ outcome: 'delivered' }])
      const [{ shown, isMarkup }] = service.taken
      const [{ alertId }] = await shows(({ length }) => length === 1)
      const text = `Cold store: note is ${MARKUP}, not fine since Mon 1 Mar 12:00`
      t.equal(shown.replaceAll('\u200b', ''), `Alert: Kühlraum *1*\n${text}\nhttps://box.lan/#/alerts/${alertId}`)
      t.notOk(isMarkup, 'nothing in it is markup or a mention')

      service.refusals.push({ ...final, body: `${final.body} at PATH` })
      await report('store', { note: 'fine' })
      t.match(await attempted(GATHERING_MS, 3), [{ outcome: 'failed', status: final.status, nextAttemptAt: null }])
      const alerts = await shows(({ length }) => length === 2)
      const told = await message()
      t.match(
        told.text,
        /^The channel "chat" failed, and a message was given up.* It said: Cold store: note is now fine/,
      )
      const failing = await server.ok('GET', '/channels/chat')
      t.match(failing, { failing: true, failure: told.text })
      const tested = await server.ok('POST', '/channels/chat/test')
      await until(
        () => server.ok('GET', '/channels/chat'),
        (channel) => !channel.failing,
      )
      const all = [
        made,
        failing,
        tested,
        alerts,
        await attempts('chat'),
        await server.ok('GET', '/audit'),
        server.log.lines,
      ]
      t.notMatch(JSON.stringify(all), /secret/i, 'no secret is shown or logged')
    },
  )

  t.test(`${kind} takes the longest message, whatever its characters`, async (t) => {
    const { url, ...channel } = SERVICES[kind].channel('http://service')
    for (const unit of ['x', '*', '&', '漢', '😀', '"\n']) {
      const message = { title: 'Alert: a', text: unit.repeat(30_000), link: 'https://box.lan/#/alerts', isUrgent: true }
      const { body, headers, address } = FORMATS[kind]({ ...channel, token: channel.token?.trim() }, message)
      const target = new URL(url)
      address?.(target)
      const call = {
        url: target.pathname + target.search,
        headers: { 'content-type': 'application/json', ...headers },
        body,
      }
      const { shown = '' } = SERVICES[kind].take(call)
      t.ok(shown.endsWith('…\nhttps://box.lan/#/alerts') && shown.isWellFormed(), JSON.stringify(unit))
    }
  })
}

t.test('what does not fit one message goes in the next, and nothing is left out', async (t) => {
  const { server, addRule, report, pass, shows } = await startAlerts(t, undefined, CONSOLE)
  const service = await startService(t, 'discord')
  await server.ok('POST', '/channels', { name: 'chat', kind: 'discord', ...service.channel })
  const names = Array.from({ length: 40 }, (_, n) => `Rule ${n}.`)
  for (const name of names) await addRule({ name, channels: ['chat'] })
  await report('store', { temperature: 9 })
  await shows(({ length }) => length === 40)
  await pass(GATHERING_MS)
  const told = () => service.taken.flatMap(({ shown }) => shown.match(/Rule \d+\./g))
  await until(
    () => pass(0).then(told),
    ({ length }) => length >= 40,
  )
  t.same([told().sort(), service.calls], [names.sort(), 3])
})

t.test('a message names the devices whose text has no room, and lists a thousand alerts at most', async (t) => {
  const notices = (count, text) =>
    Array.from({ length: count }, (_, n) => ({ event: 'firing', alert: { title: 'A' }, text, deviceName: `bed ${n}` }))
  t.match(compose(notices(3, 'x'.repeat(1000)), 1400)[0].text, /^x+\nAnd 2 more: bed 1, bed 2$/)
  const [{ count, alerts }, told] = compose(notices(10_000, 'x'), 1400)
  t.same([count, alerts.length, told.size], [10_000, 1000, 10_000])
})

t.test('each alarm that a channel gives up reaches the others, and two that fail do not go on', async (t) => {
  const { server, addRule, addChannel, report, shows, message } = await startAlerts(t)
  await addChannel('pager')
  await addRule({ channels: ['pager'] })
  const failures = (count) => (all) => all.reduce((sum, each) => sum + (each.ruleId ? 0 : each.count), 0) === count
  for (const [index, id] of ['first', 'second'].entries()) {
    await report((await server.addDevice(id)).id, { temperature: 7 })
    await message('pager', 404)
    await shows(failures(index + 1))
    t.match((await message('phone', index === 0 ? 204 : 404)).text, `It said: ${id}: temperature is 7`)
  }
  await shows(failures(3))
  await message('pager', 404)
  await shows(failures(4))
  await addRule({ name: 'Next', deviceId: 'first' })
  await shows((all) => all.some(({ title }) => title === 'Next'))
  t.match((await message()).alerts, { length: 1, 0: { title: 'Next' } })
})

t.test('a login that is only a name is kept out of the answer too', async (t) => {
  const { server, receiver, addChannel } = await startAlerts(t)
  await addChannel('keyed', { url: `${receiver.url.replace('//', '//my-api-key@')}/keyed` })
  const result = server.ok('POST', '/channels/keyed/test')
  const call = await receiver.take('/keyed')
  call.answer(401, {}, `Bad ${call.headers.authorization} of my-api-key`)
  t.equal((await result).answer, 'Bad Basic … of …')
})

eachStore(
  t,
  'a service that is away for days gets its messages in order, and the rest as a summary',
  async (t, start) => {
    const { server, addRule, addChannel, report, pass, shows, message, hear } = await startAlerts(t, start)
    await addChannel('pager')
    await addRule({ channels: ['pager'], repeat: 3600 })
    await report('store', { temperature: 7 })
    const first = await message('pager', 503)
    for (const seconds of [5, 10]) await pass(seconds * SECOND).then(() => hear('pager', 503))
    await shows(({ length }) => length === 2)
    t.match((await message()).text, /^The channel "pager" is failing, and its messages wait/)
    t.match(await server.request('GET', '/metrics'), { body: /signalbox_failing_channels 1/ })
    await report('store', ...[5, 8, 5, 9].map((temperature) => ({ temperature })))
    await server.restart({ downFor: 3 * DAY })
    t.equal((await hear('pager')).headers['webhook-id'], first.headers['webhook-id'])
    const next = await message('pager')
    t.match(next, { title: 'Alert: Too warm', text: /is 9, .*\(and once before, while no message could be sent\)$/ })
    await shows((all) => all.some(({ code, status }) => code === 'webhook_failing' && status === 'resolved'))
    t.match((await message()).text, /^The channel "pager" works again/)
  },
)

t.test('a webhook is signed, and may have a body of its own', async (t) => {
  const { addRule, addChannel, report, message, hear } = await startAlerts(t)
  const { secret } = await addChannel('signed')
  const body = { content: '{{ device.name }} {{ state.note }}: {{ alert.status }}' }
  await addChannel('own', { body, headers: { 'X-Key': 'abc' } })
  await addRule({ channels: ['signed', 'own'] })
  await report('store', { temperature: 7, note: '", "admin": "@everyone' })
  const { raw, headers } = await message('signed')
  t.match(
    new Webhook(secret).sign(headers['webhook-id'], new Date(headers['webhook-timestamp'] * 1000), raw),
    headers['webhook-signature'],
  )
  const own = await hear('own')
  t.same(
    [JSON.parse(own.raw), own.headers['x-key']],
    [{ content: 'Cold store ", "admin": "@\u200beveryone: firing' }, 'abc'],
  )
})

t.test('a channel that could not work is refused, and an edit sends no secret to another server', async (t) => {
  const server = await startTestServer(t)
  const url = 'https://example.invalid/secret'
  const mail = { kind: 'email', url: 'smtp://me:secret@mail.invalid', from: 'a@b.invalid', to: 'c@d.invalid' }
  for (const [channel, pattern] of [
    [{ kind: 'slack' }, /^url: .* needs it/],
    [{ kind: 'slack', url, chatId: 1 }, /^chatId: .* no use for it/],
    [{ kind: 'slack', url: 'hooks.invalid/secret' }, /^url: it must be a URL/],
    [{ kind: 'ntfy', url: 'https://ntfy.invalid/' }, /must end in the topic/],
    [{ kind: 'telegram', token: 'secret', chatId: 1 }, /^token: /],
    [{ kind: 'telegram', token: '1:secret', chatId: 'my chat' }, /^chatId: /],
    [{ kind: 'webhook', url, body: '{{ a' }, /"body" cannot be read/],
    [{ ...mail, url }, /^url: it must be like smtp/],
    [{ ...mail, url: 'smtp://me:secret#1@mail.invalid' }, /%23/],
    [{ ...mail, to: 'c@d.invalid\r\nBcc: e@f.invalid' }, /^to: .* no mail address/],
    [{ ...mail, caPem: 'secret' }, /^caPem: /],
    [{ kind: 'sms', url }, /"kind" must be one of/],
  ]) {
    const { message } = (await server.request('POST', '/channels', { name: 'a', ...channel })).body.error ?? {}
    t.ok(pattern.test(message) && !message.includes('secret'), message)
  }
  const made = await server.ok('POST', '/channels', { name: ' Büro 1 ', kind: ' NTFY', url, token: 'tk_1' })
  t.match(made, { name: 'Büro 1', kind: 'ntfy', server: 'https://example.invalid', hasToken: true })
  const edit = (body) => server.ok('PATCH', `/channels/${encodeURIComponent(made.name)}`, body)
  t.match(await edit({ default: true, url: `${url}-2` }), { default: true, hasToken: true })
  t.match(await edit({ url: url.replace('https', 'http') }), { hasToken: false }, 'nor in the clear')
  await edit({ url, token: 'tk_1' })
  t.match(await edit({ url: 'https://other.invalid/topic' }), { default: true, hasToken: false })
  t.equal((await server.request('POST', '/channels', { name: made.name, kind: 'slack', url })).status, 409)
})

t.test('rules, channels, open alerts and a message that waits are in a backup', async (t) => {
  const { server: old, addRule, report, receiver, list } = await startAlerts(t)
  await addRule({ repeat: 3600 })
  await report('store', { temperature: 7 })
  const [before, place, file, { clock }] = [await list(), await newPlace(t, 'embedded'), await backUp(old), old]
  await old.stop()
  await restoreInto(place, file, { clock })
  const server = await startTestServer(t, { settings: place, clock })
  t.same(await server.ok('GET', '/alerts'), before)
  await clock.advance(MINUTE)
  t.match((await receiver.take('/phone')).body, 'Alert: Too warm')
})

t.test('a running "for", an unsent message and a repeat each survive kill -9', async (t) => {
  const [server, receiver] = [await startServerProcess(t), await startReceiver(t)]
  await server.ok('POST', '/channels', { name: 'phone', kind: 'webhook', url: `${receiver.url}/phone`, default: true })
  await server.ok('POST', '/alert-rules', { name: 'Warm', when: WARM, for: 1, repeat: 3 })
  await (await server.connect({ as: await server.addDevice('store') })).publish('default/devices/store/telemetry/all', {
    temperature: 7,
  })
  await server.crashAndRestart()
  const unanswered = await receiver.take('/phone')
  await server.crashAndRestart()
  const again = await receiver.take('/phone')
  t.same([again.headers['webhook-id'], again.body], [unanswered.headers['webhook-id'], unanswered.body])
  again.answer()
  t.match((await receiver.take('/phone')).body, 'Still firing: Warm')
  t.equal((await server.ok('GET', '/alerts')).length, 1)
})
