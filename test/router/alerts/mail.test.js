import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { simpleParser } from 'mailparser'
import { SMTPServer } from 'smtp-server'
import t from 'tap'
import { SECOND } from '../../../dist/common/clock.js'
import { scratchFolder } from '../../support/folders.js'
import { programMissing } from '../../support/programs.js'
import { until } from '../commands/bench.js'
import { GATHERING_MS, startAlerts } from './support.js'

const WITH_OPENSSL = { skip: programMissing('openssl') }
const LOGIN = `${encodeURIComponent('me@farm.invalid')}:${encodeURIComponent('secret/#1')}`
/** The server takes only 127.0.0.1 for its own machine, and only Linux answers on the rest of 127/8. */
const ELSEWHERE = '127.0.0.2'

async function startMailServer(t, { host = '127.0.0.1', ...options } = {}) {
  const [key, cert] = ['key.pem', 'cert.pem'].map((name) => join(scratchFolder(), name))
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mail -addext subjectAltName=IP:${host}`
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' })
  const mail = { caPem: readFileSync(cert, 'utf8'), taken: [], logins: 0, refusals: [] }
  const refusal = (responseCode, text) => Object.assign(new Error(text), { responseCode })
  const server = new SMTPServer({
    ...{ key: readFileSync(key), cert: mail.caPem, disableReverseLookup: true, closeTimeout: 1, ...options },
    onAuth({ username, password }, _session, done) {
      mail.logins++
      if (username === 'me@farm.invalid' && password === 'secret/#1') done(null, { user: username })
      else done(refusal(535, `No such login as ${password}`))
    },
    onRcptTo: ({ address }, _session, done) => done(address.startsWith('nobody') ? refusal(550, 'No such user') : null),
    async onData(stream, { secure, user, envelope }, done) {
      const parsed = await simpleParser(stream)
      const code = mail.refusals.shift()
      mail.taken.push({ ...parsed, secure, user, recipients: envelope.rcptTo.map(({ address }) => address) })
      done(code && refusal(code, 'Not now'))
    },
  }).on('error', () => {})
  await once(server.listen(0, host), 'listening')
  t.teardown(() => new Promise((resolve) => server.close(resolve)))
  return Object.assign(mail, { address: `${host}:${server.server.address().port}` })
}

const channelOf = (url, more) => ({
  kind: 'email',
  url,
  from: 'Signalbox <box@farm.invalid>',
  to: 'a@farm.invalid',
  ...more,
})

t.test(
  'mail goes over STARTTLS with a login, is tried again after a 451, and takes no header from a device',
  WITH_OPENSSL,
  async (t) => {
    const { server, addRule, report, pass, attempts } = await startAlerts(t, undefined, {
      settings: { consoleUrl: 'https://box.lan' },
    })
    const mail = await startMailServer(t)
    const more = { name: 'mail', to: 'a@farm.invalid; b@farm.invalid', caPem: mail.caPem }
    await server.ok('POST', '/channels', channelOf(`smtp://${LOGIN}@${mail.address}`, more))
    await addRule({ name: 'Kühl\r\nBcc: x@evil.invalid', message: '{{ state.note }}\n.\nEnd', channels: ['mail'] })
    mail.refusals.push(451)
    await report('store', { temperature: 7, note: 'ü\r\nBcc: y@evil.invalid' })
    for (const [count, ms] of [GATHERING_MS, 5 * SECOND].entries()) {
      await pass(ms)
      await until(
        () => attempts('mail'),
        ({ length }) => length > count,
      )
    }
    t.match(await attempts('mail'), [
      { outcome: 'delivered', status: 250 },
      { outcome: 'retrying', status: 451 },
    ])
    const [first, { secure, user, recipients, subject, text, messageId, headers }] = mail.taken
    t.same([secure, user, recipients], [true, 'me@farm.invalid', ['a@farm.invalid', 'b@farm.invalid']])
    t.equal(subject, 'Alert: Kühl\\u000d\\u000aBcc: x@evil.invalid')
    t.match(text, /^ü\\u000d\\u000aBcc: y@evil.invalid\n\.\nEnd\n\nhttps:\/\/box.lan\/#\/alerts\/alr_/)
    t.same([messageId, headers.has('bcc')], [first.messageId, false])
  },
)

t.test("a test shows the mail server's answer", WITH_OPENSSL, async (t) => {
  const { server } = await startAlerts(t)
  let count = 0
  const test = async (url, more) => {
    const { name } = await server.ok('POST', '/channels', channelOf(url, { name: `mail-${count++}`, ...more }))
    return server.ok('POST', `/channels/${name}/test`)
  }
  const [plain, implicit] = [
    await startMailServer(t, { authOptional: true }),
    await startMailServer(t, { secure: true }),
  ]
  t.match(await test(`smtps://${LOGIN}@${implicit.address}`, { caPem: implicit.caPem }), { ok: true, status: 250 })
  t.match(await test(`smtp://${plain.address}`), { ok: true, answer: /^250 / })
  t.ok(plain.taken[0].secure, 'with no login, TLS is still used')
  t.match(await test(`smtp://me:wrong-secret@${plain.address}`), {
    ok: false,
    status: 535,
    answer: 'Invalid login: 535 No such login as …',
  })
  t.match(await test(`smtp://${plain.address}`, { to: ['nobody@farm.invalid'] }), { ok: false, status: 550 })
  const partly = await test(`smtp://${plain.address}`, { to: ['nobody@farm.invalid', 'a@farm.invalid'] })
  t.match(partly, { ok: false, error: /refused nobody@farm.invalid, and took it for the others/ })

  if (process.platform !== 'linux') return
  const unproven = await startMailServer(t, { host: ELSEWHERE })
  const clear = await startMailServer(t, { host: ELSEWHERE, disabledCommands: ['STARTTLS'], allowInsecureAuth: true })
  t.match(await test(`smtp://${LOGIN}@${unproven.address}`), { ok: false, answer: /self.signed/ })
  t.match(await test(`smtp://${LOGIN}@${clear.address}`), { ok: false, answer: /STARTTLS/ })
  t.equal(unproven.logins + clear.logins, 0, 'a password goes only to a server that has proved itself')
})
