import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect as connectTls } from 'node:tls'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { readInstallation } from '../../dist/cli/mosquitto/installation.js'
import { fetchRetained } from '../../dist/cli/mosquitto/retained.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { startLink } from '../faults/unsteady-link.js'
import { scratchFolder } from '../support/folders.js'
import { freePort } from '../support/ports.js'
import { programMissing } from '../support/programs.js'
import { eachStore, startTestServer } from '../support/server.js'
import { mosquittoMissing, runImport, startMosquitto, writeFiles } from './mosquitto-support.js'

/** `passwd` was made by mosquitto_passwd: its first two lines by 2.0.11, the others by 2.1.2. */
const FOLDER = fileURLToPath(new URL('../fixtures/mosquitto', import.meta.url))
const HOME = join(FOLDER, 'mosquitto.conf')
const PASSWORDS = { 'me@home': 'old secret', 'Living Room': 'pässword: 7', tasmota: 'plum-tree', zigbee2mqtt: 'ladder' }
const FILES = Object.fromEntries(
  ['mosquitto.conf', 'passwd', 'acl', 'conf.d/listeners.conf'].map((name) => [
    name,
    readFileSync(join(FOLDER, name), 'utf8'),
  ]),
)
const HASH = /^me@home:(.*)$/m.exec(FILES.passwd)[1]
const EVERYTHING = { publish: ['#'], subscribe: ['#'], broadFilters: true }

/** What the files come to, with each place as `file:line`. */
function read(files) {
  const config = writeFiles({ passwd: `bo:${HASH}`, ...files })
  const { users, anonymous, settings, bridges, files: found } = readInstallation(config)
  const placeOf = ({ file, line }) => `${file.slice(config.lastIndexOf('/') + 1)}:${line}`
  return {
    users: Object.fromEntries(users.map(({ name, mqtt }) => [name, mqtt])),
    hashes: users.map(({ hash }) => hash),
    anonymous: anonymous && { mqtt: anonymous.mqtt, isOpen: anonymous.isOpen },
    settings,
    bridges: JSON.parse(JSON.stringify(bridges.map(({ bridge }) => bridge))),
    remarks: Object.fromEntries(found.remarks.map((remark) => [placeOf(remark), remark.reason])),
  }
}

const withAcl = (acl) => read({ 'mosquitto.conf': 'listener 1883\npassword_file passwd\nacl_file acl', acl })
const stateOf = (server) =>
  Promise.all(['/users', '/workspace/roles', '/audit?outcome=ok'].map((path) => server.ok('GET', path)))

eachStore(t, 'logins keep their names, passwords and topics, and a second run changes nothing', async (t, start) => {
  const server = await start()
  const empty = await stateOf(server)
  t.match(await runImport(server, HOME, '--dry-run'), /Living Room +mosquitto-Living-Room +to be made/)
  t.strictSame(await stateOf(server), empty)

  const printed = await runImport(server, HOME)
  for (const line of ['MQTT_PORT=1884', 'HTTP_PORT=9001', 'ANONYMOUS_ROLE=anonymous', 'mosquitto.conf:2: persistence'])
    t.match(printed, line)
  t.match(printed, 'Retained messages are copied only with --retained-from')
  const imported = await stateOf(server)
  const again = await runImport(server, HOME, '--json')
  t.strictSame(
    [...again.users, again.anonymous].map(({ status }) => status),
    Array(5).fill('unchanged'),
  )
  t.strictSame(await stateOf(server), imported)
  t.equal((await server.tryConnect({ as: {} })).connack.returnCode, 4, 'nothing opens without the setting')

  await server.restart()
  for (const [name, token] of Object.entries(PASSWORDS)) {
    t.not((await server.tryConnect({ as: { name, token: `${token}x` } })).connack.returnCode, 0)
    await (await server.connect({ as: { name, token } })).publish(`owntracks/${name}/phone`, name, { retain: true })
    t.equal((await server.request('POST', '/auth/login', { name, password: token })).status, 403)
  }
  const room = await server.watch('#', { as: { name: 'Living Room', token: PASSWORDS['Living Room'] } })
  t.equal((await room.take()).text, 'Living Room')
  await room.sync()
  t.strictSame(room.received, [])
})

t.test('whatever has a name already stays as it is, and a failed import leaves nothing', async (t) => {
  const server = await startTestServer(t)
  await server.addDevice('pump')
  for (const role of ['mosquitto', 'anonymous'])
    await server.ok('PATCH', `/workspace/roles/${role}/permissions`, { mqtt: { subscribe: true } })
  const before = await stateOf(server)
  const users = [
    { name: 'first', passwordHash: HASH, mqtt: {} },
    { name: '(plugin)', passwordHash: HASH, mqtt: {} },
  ]
  t.equal((await server.request('POST', '/import', { users })).status, 400)
  t.strictSame(await stateOf(server), before)

  const passwd = ['admin', 'pump', 'bo'].map((name) => `${name}:${HASH}`).join('\n')
  const config = writeFiles({ 'mosquitto.conf': 'listener 1883\nallow_anonymous true\npassword_file passwd', passwd })
  const result = await runImport(server, config, '--json')
  t.strictSame(
    result.notCarriedOver.map(({ line }) => line),
    [2, 1, 2],
  )
  t.notOk(result.settings.SIGNALBOX_ANONYMOUS_ROLE)
  t.strictSame((await server.ok('GET', `/workspace/roles/${result.users[2].role}/permissions`)).mqtt, EVERYTHING)
  for (const role of before[1]) t.strictSame(await server.ok('GET', `/workspace/roles/${role.name}/permissions`), role)
  for (const name of ['admin', 'pump'])
    t.not((await server.tryConnect({ as: { name, token: 'old secret' } })).connack.returnCode, 0)
})

t.test(
  'retained messages are all copied with their QoS, sent to nobody, and never replace newer ones',
  { skip: mosquittoMissing },
  async (t) => {
    const count = 1200
    const mosquitto = await startMosquitto(t, { 'mosquitto.conf': 'password_file passwd', passwd: `me@home:${HASH}\n` })
    const source = await mosquitto.connect({ as: { name: 'me@home', token: 'old secret' } })
    const bytes = Buffer.alloc(1000, 0xfe)
    for (let n = 0; n < count; n++) source.fire(`state/${n}`, bytes, { qos: n % 2, retain: true })
    await source.sync()
    const from = (password) => [
      '--retained-from',
      `mqtt://me%40home:${password}@127.0.0.1:${mosquitto.ports.mqtt}`,
      '--json',
    ]
    const server = await startTestServer(t, { settings: { maxRetainedMessages: 10 } })
    await t.rejects(
      runImport(server, mosquitto.config, ...from('wrong')),
      /Cannot read retained messages from 127.0.0.1:\d+: .*Not authorized/,
    )
    await t.rejects(runImport(server, mosquitto.config, ...from('old secret')), /SIGNALBOX_MAX_RETAINED_MESSAGES/)
    t.equal((await server.ok('GET', '/users')).length, 1)

    await server.restart({ settings: { maxRetainedMessages: count } })
    const listener = await server.watch('state/1')
    await listener.publish('state/0', 'newer', { retain: true })
    for (const more of [['--dry-run'], []])
      t.strictSame((await runImport(server, mosquitto.config, ...from('old secret'), ...more)).retained, {
        copied: count - 1,
        kept: 1,
      })
    await listener.sync()
    t.strictSame(listener.received, [])
    const reader = await server.watch(['state/0', 'state/1', 'state/2'], { qos: 2 })
    t.equal((await reader.take('state/0')).text, 'newer')
    t.match(await reader.take('state/1'), { qos: 1, retain: true, payload: bytes })
    t.equal((await reader.take('state/2')).qos, 0)
  },
)

t.test(
  'retained messages that Mosquitto drops as it sends them stop the import',
  { skip: mosquittoMissing },
  async (t) => {
    const mosquitto = await startMosquitto(t, { 'mosquitto.conf': 'allow_anonymous true\nmax_queued_messages 5' })
    const source = await mosquitto.connect({ as: {} })
    for (let n = 0; n < 40; n++) await source.publish(`big/${n}`, Buffer.alloc(1 << 20), { retain: true })
    // It drops only what its socket does not take, so nothing is read from that until it has said so.
    const link = await startLink(t, mosquitto.ports.mqtt)
    link.fault = (sent) => {
      if (sent.includes('#')) link.holdRepliesUntil(mosquitto.logged(/being dropped/))
    }
    await t.rejects(fetchRetained(`127.0.0.1:${link.port}`), /dropped some.*max_queued_messages 0/)
  },
)

t.test('a password that would be taken for the host is neither dialled nor shown', async (t) => {
  for (const url of ['mqtt://bo:p@localhost/w#d@127.0.0.1', 'bo:p@localhost?d@127.0.0.1'])
    await t.rejects(fetchRetained(url), /^The address has an @ after its host\. .* %2F/)
})

t.test('a bridge is made once, and one that cannot work is named', async (t) => {
  const server = await startTestServer(t)
  const address = `address 127.0.0.1:${await freePort()}`
  const lines = ['connection barn', address, 'topic # both 1 barn/ ""', 'connection sys', address, 'topic $SYS/# in']
  const config = writeFiles({ 'mosquitto.conf': ['listener 1883', ...lines].join('\n') })
  const results = []
  for (const more of [['--dry-run'], [], []]) results.push(await runImport(server, config, '--json', ...more))
  t.strictSame(
    results.map(({ bridges }) => bridges[0].status),
    ['created', 'created', 'unchanged'],
  )
  t.match(results[1].notCarriedOver, [{ line: 5, reason: /"sys" is left out/ }])
})

t.test('files give the same result however they were saved', async (t) => {
  const clean = read(FILES)
  t.strictSame(clean.users['Living Room'].subscribe, ['home/living room/#', 'owntracks/%u/#'])
  const savings = {
    'CRLF and a byte-order mark': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
    'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    'a comment in Latin-1': (text) => Buffer.from(text, 'latin1'),
    'tabs, indents and no last newline': (text) => text.replace(/^([a-z_]+) (.*)/gm, '  $1\t$2 \t').trimEnd(),
  }
  for (const [how, save] of Object.entries(savings))
    t.strictSame(read(Object.fromEntries(Object.entries(FILES).map(([name, text]) => [name, save(text)]))), clean, how)
})

t.test('a faulty line is named, and stops the import if leaving it out could grant more', async (t) => {
  for (const line of ['topic deny a/#/b', 'usr bo', 'topic denny a', 'user', 'Topic deny a'])
    t.throws(() => withAcl(`topic #\n\n${line}`), /acl:3: .*Nothing was imported/, line)
  t.throws(() => read({ 'mosquitto.conf': 'password_file passwd\nacl_file /nowhere/acl' }), /conf:2: cannot find/)
  t.throws(() => read({ 'mosquitto.conf': 'password_file passwd\naclfile acl' }), /conf:2: Mosquitto has no option/)
  const { users, remarks } = withAcl(
    'user bo\ntopic read a/#/b\ntopic read a/%u\npattern dev-%u\npattern deny b/x%c\nuser nobody',
  )
  t.strictSame(users.bo, { publish: [], subscribe: ['a/%%u'], deny: ['b/+'], broadFilters: true })
  t.strictSame(Object.keys(remarks), ['acl:2', 'acl:3', 'acl:4', 'acl:5', 'acl:6'])

  const passwd = `al:hunter2\nhunter2\n(guest):${HASH}\nbo:${HASH.slice(0, -9)}\ncy:${HASH}\ncy:${HASH}\ndi:${HASH}`
  const mixed = read({ 'mosquitto.conf': 'password_file passwd', passwd })
  t.strictSame([mixed.users, Object.keys(mixed.remarks).length], [{ di: EVERYTHING }, 6])
  t.notMatch(JSON.stringify(mixed.remarks), 'hunter2')
})

t.test('what one listener allowed is not opened on the others', async (t) => {
  const two = (first, second) =>
    read({ 'mosquitto.conf': `per_listener_settings true\n${first}\nlistener 1884\n${second}`, acl: 'pattern a/%c' })
  t.match(two('listener 1883 localhost\nallow_anonymous true', 'password_file passwd'), {
    anonymous: undefined,
    settings: { SIGNALBOX_MQTT_PORT: '1884' },
    remarks: { 'mosquitto.conf:3': /this machine alone/ },
  })
  t.equal(two('listener 1883\nallow_anonymous true', 'password_file passwd').anonymous.isOpen, false)
  t.strictSame(two('listener 1883\npassword_file passwd', 'password_file passwd\nacl_file acl').users.bo.publish, [
    'a/%c',
  ])
  t.strictSame(
    two('listener 1883', 'password_file passwd\nacl_file acl\nuse_username_as_clientid true').users.bo.publish,
    ['a/%u'],
  )
  for (const option of ['mount_point x/', 'require_certificate true', 'plugin /usr/lib/go-auth.so'])
    t.strictSame(two('listener 1883', `password_file passwd\n${option}`).users, {}, option)
  t.match(read({ 'mosquitto.conf': '' }).settings, { SIGNALBOX_HOST: '127.0.0.1' })
  const plugins =
    'plugin_load pw /lib/mosquitto_password_file.so\nplugin_opt_password_file passwd\nlistener 1883\nplugin_use pw'
  const { users, remarks } = read({ 'mosquitto.conf': plugins })
  t.strictSame([users, remarks], [{ bo: EVERYTHING }, {}])
})

t.test('whatever may limit rights is followed in each spelling, or stops the import', async (t) => {
  const acl = 'user bo\ntopic read a/#'
  const withLines = (lines, more) =>
    read({ 'mosquitto.conf': `listener 1883\npassword_file passwd\n${lines}`, acl, ...more })
  const library = '/lib/mosquitto_acl_file.so'
  for (const lines of [
    `plugin ${library}\nauth_opt_acl_file acl`,
    `auth_plugin ${library}\nplugin_opt_acl_file acl`,
    `plugin_load a ${library}\nplugin_load b /lib/mosquitto_persist_sqlite.so\nplugin_use a\nauth_opt_acl_file acl`,
  ])
    t.strictSame(withLines(lines).users.bo, { publish: [], subscribe: ['a/#'], deny: [], broadFilters: true }, lines)
  for (const lines of [
    'auth_opt_acl_file acl',
    `plugin ${library}`,
    `plugin ${library}\nplugin_opt_aclfile acl`,
    'plugin /lib/mosquitto_password_file.so\nplugin_opt_acl_file acl',
    'plugin_use nobody',
    'auth_plugin /lib/go-auth.so\nauth_opt_acl_path acl',
    'listener_acl_file acl',
    '\u200bacl_file acl',
    'plugin_options acl',
  ])
    t.throws(() => withLines(lines), /conf:[34]: .*Nothing was imported/, lines)
  t.throws(() => withLines('clientid_prefixes s-\nacl_file acl', { acl: 'pattern a/%c' }), /conf:3: .*would grant more/)

  const isOpen = (lines) => read({ 'mosquitto.conf': `allow_anonymous true\n${lines}` }).anonymous.isOpen
  const narrow = ['listener 1883\nbind_interface eth1', 'listener 1 10.0.0.1\nlistener 2 10.0.1.1']
  for (const lines of [...narrow, 'listener 80\nprotocol websockets\nwebsockets_origin http://a'])
    t.equal(isOpen(lines), false, lines)
  t.strictSame(['listener 1883', 'listener 1883 10.0.0.1', ''].map(isOpen), [true, true, true])
})

t.test('each limit becomes a setting that the server takes, and a default that changes is named', async (t) => {
  const limits = 'max_keepalive 120\nmax_topic_alias 0\nmax_inflight_messages 0\nmax_queued_messages 0'
  const { settings, remarks } = read({ 'mosquitto.conf': `listener 8080\n${limits}\nsys_interval 100000` })
  t.has(resolveSettings({}, settings), {
    ...{ maxKeepaliveSeconds: 120, maxTopicAliases: 0, receiveMaximum: 65_535, maxQueuedMessages: 1e9 },
    ...{ mqttPort: 8080, httpPort: 8081, sysIntervalSeconds: 10 },
  })
  t.strictSame(Object.keys(remarks), ['mosquitto.conf:6'])

  const server = await startTestServer(t)
  const printedFor = (lines) =>
    runImport(server, writeFiles({ 'mosquitto.conf': lines.join('\n'), passwd: `bo:${HASH}`, acl: '' }), '--dry-run')
  const usual = await printedFor(['listener 1883', 'listener 9001', 'protocol websockets', 'password_file passwd'])
  const explicit = ['socket_domain ipv4', 'password_file passwd', 'acl_file acl', 'persistent_client_expiration 2w']
  const other = await printedFor(['listener 1883', ...explicit])
  for (const change of [
    /IPv6.*SIGNALBOX_HOST=::/,
    /read \$SYS/,
    /expire after 30 days/,
    /9001 also serves the admin API/,
  ])
    t.strictSame([change.test(usual), change.test(other)], [true, false], change.source)
})

t.test(
  'a client that Mosquitto served from certfile and cafile connects with the printed settings',
  { skip: programMissing('openssl') || mosquittoMissing },
  async (t) => {
    const cwd = scratchFolder()
    const issue = (name, issuer, ...more) => {
      const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}.key`]
      const signer = issuer ? ['-CA', `${issuer}.pem`, '-CAkey', `${issuer}.key`] : []
      const out = ['-subj', `/CN=${name}`, '-out', `${name}.pem`]
      execFileSync('openssl', ['req', '-x509', ...key, ...signer, ...out, ...more], { cwd, stdio: 'ignore' })
    }
    issue('root')
    issue('chain', 'root')
    issue('cert', 'chain', '-addext', 'subjectAltName=IP:127.0.0.1')
    const dial = async (port) => {
      const socket = connectTls({ host: '127.0.0.1', port, ca: readFileSync(join(cwd, 'root.pem')) })
      await once(socket, 'secureConnect')
      socket.destroy()
    }
    const lines = (cafile) => `certfile ${cwd}/cert.pem\nkeyfile ${cwd}/cert.key\ncafile ${cwd}/${cafile}`
    const mosquitto = await startMosquitto(t, { 'mosquitto.conf': lines('chain.pem') })
    await t.resolves(dial(mosquitto.ports.mqtt))
    const { tlsCert, tlsKey, tlsChain } = resolveSettings({}, readInstallation(mosquitto.config).settings)
    const server = await startTestServer(t, { settings: { tlsCert, tlsKey, ...(tlsChain && { tlsChain }) } })
    for (const scheme of ['mqtts', 'https']) await t.resolves(dial(server.ports[scheme]))

    const remarkOn = (cafile) =>
      read({ 'mosquitto.conf': `listener 8883\n${lines(cafile)}` }).remarks['mosquitto.conf:4']
    t.match([remarkOn('root.pem'), remarkOn('absent.pem')], [/not needed/, /cannot be read.*SIGNALBOX_TLS_CHAIN/])
    await t.rejects(server.restart({ settings: { tlsChain: join(cwd, 'root.pem') } }), /TLS_CHAIN .* holds no issuer/)
  },
)

t.test("a bridge's lines are read with Mosquitto's defaults", async (t) => {
  const lines = [
    'connection barn',
    'address barn.lan ::1:1884',
    'remote_password two words',
    'bridge_cafile /certs/ca.pem',
  ]
  const topics = ['topic #', 'topic "a b/#" IN 1 barn/ "" # from the barn', 'topic x sideways']
  const { bridges, remarks } = read({
    'mosquitto.conf': [...lines, ...topics, 'allow_anonymous false'].join('\n'),
    'ca.pem': 'PEM',
  })
  t.strictSame(bridges, [
    {
      ...{ name: 'barn', url: 'mqtts://barn.lan:1883', password: 'two words', caPem: 'PEM' },
      topics: [
        { filter: '#', direction: 'out', qos: 0 },
        { filter: 'a b/#', direction: 'in', qos: 1, localPrefix: 'barn/' },
      ],
    },
  ])
  t.strictSame(Object.keys(remarks), ['mosquitto.conf:2', 'mosquitto.conf:7'])
})
