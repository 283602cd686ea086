import t from 'tap'
import { SetupFile } from '../../dist/cli/setup/setup-file.js'
import { startTestServer } from '../support/server.js'
import { exportOf, signalbox, variable } from './support.js'

const server = await startTestServer(t)
const schema = await server.ok('GET', '/setup/schema')

const TYPED = `devices:
  - id: 007
    name: no
    groups: [1.10, on, 07:30, 2027-01-01, true]
    signCommands: No
    minCommandIntervalMs: 010
  - &plug
    id: 1e3
    signCommands: on   # checked by the agent
  - <<: *plug
    id: null
reactions:
  - name: 12
    when: {deviceId: 007, offline: yes}
    onlyIf:
      - between: [07:30, 22:00]
    publish:
      topic: home/#1
      payload: {state: on, pin: 007, level: 7, at: 07:30, ok: true, none: ~, said: "no", code: !!str 5}
`
const MEANT = {
  devices: [
    {
      id: '007',
      name: 'no',
      groups: ['1.10', 'on', '07:30', '2027-01-01', 'true'],
      signCommands: false,
      minCommandIntervalMs: 10,
    },
    { id: '1e3', signCommands: true },
    { id: 'null', signCommands: true },
  ],
  reactions: [
    {
      ...{ name: '12', when: { deviceId: '007', offline: true }, onlyIf: [{ between: ['07:30', '22:00'] }] },
      publish: {
        topic: 'home/#1',
        payload: { state: 'on', pin: '007', level: 7, at: '07:30', ok: true, none: null, said: 'no', code: '5' },
      },
    },
  ],
}

t.test('a value without quotes is what its field needs', async (t) => {
  for (const text of [
    TYPED,
    TYPED.replaceAll('\n', '\r\n'),
    `---\n${TYPED.replaceAll(': ', ':\t')}`,
    JSON.stringify(MEANT),
  ]) {
    const { setup, faults } = new SetupFile(text, schema)
    t.strictSame({ setup, faults }, { setup: MEANT, faults: [] })
  }
})

t.test('what YAML cannot read, or would misread, is refused with its line', async (t) => {
  const inPayload = (line) => `reactions:\n  - publish:\n      payload:\n        ${line}\n`
  for (const [text, line, message] of [
    ['devices:\n  - id: a\n\tname: b\n', 3, /Indent with spaces/],
    ['devices:\n  - id: a\n    id: b\n', 3, /twice/],
    ['devices:\n  - id: a\n   name: b\n', 3, /indent/],
    ['devices:\n  - id:\u00a0a\n    name: b\n', 2, /no-break space/],
    ['devices: []\n---\nusers: []\n', 2, /one document/],
    ['# nothing\n', 1, /must have sections/],
    ['devices:\n  - id: a\n    name: Valve #3\n', 3, /starts a comment/],
    ['roles:\n  - mqtt:\n      deny:\n        - #\n', 4, /starts a comment/],
    ['devices: &a [*a]\n', 1, /Nothing above/],
    [`devices:\n  - {id: a, token: ${variable('A')}}\n`, 2, /in quotes/],
    ...['cron: * * * * *', 'cron: */5 * * * *', 'operator: >=', 'operator: !=', 'text: {{ device }}', 'text: a: b'].map(
      (each) => [inPayload(each), 4, /in quotes/],
    ),
    [inPayload('color: #ff0000'), 4, /starts a comment/],
    [inPayload('enabled: no'), 4, /Write false, or "no"/],
    [inPayload('version: 1.10'), 4, /Write 1.1, or "1.10"/],
    [inPayload('serial: 12345678901234567891'), 4, /two ways/],
  ])
    t.match(new SetupFile(text, schema).faults[0], { line, message }, text)
})

t.test("the server's errors name their lines, in a file that Windows saved", async (t) => {
  const file = `\ufeffschedules:
  - name: Water
    schedule:
      cron: "0 6 * * *"
      graceSeconds: 07:30
    publish: {topic: a, payload: b}
users:
  - name: bo
    role: viewer
    password: ${variable('BO')}
device: []
`.replaceAll('\n', '\r\n')
  const { status, err } = await signalbox(server, 'apply setup.yaml', { file })
  t.equal(status, 1)
  t.match(err.split('\n'), [
    'setup.yaml, line 5: "schedule.graceSeconds" must be of type number',
    'setup.yaml, line 10: "password" needs the variable BO, which is not set',
    'setup.yaml, line 11: "device" is not a section',
    'signalbox: Nothing was changed, since the file has 3 errors',
  ])
  const input = `reactions:
  - name: Hot
    when:
      topic: a
    command:
      type: cool
      deviceId: fna
  - name: Cold
    when:
      topic: a/#/b
    publish: {topic: a, payload: b}
`
  t.match(JSON.parse((await signalbox(server, 'apply - --json', { input })).out).error.details.errors, [
    { line: 7, code: 'unknown_device' },
    { line: 10, code: 'invalid_topic' },
  ])
})

t.test('it prints the difference but no secret, and asks before it deletes', async (t) => {
  await server.addDevice({ id: 'pump', name: 'Pump' })
  await server.addDevice('old')
  const file = `devices:\n  - id: pump\n    name: Key ${variable('KEY')}\n    token: ${variable('KEY')}\n  - id: new\n`
  const env = { KEY: `hush: #${variable('A')}` }
  const run = (args, input) => signalbox(server, `apply setup.yaml ${args}`, { file, env, input })
  const difference = `- device "old"\n~ device "pump"\n    name: "Pump" → "Key ${variable('KEY')}"\n    token: a secret changes\n+ device "new"\n`
  t.equal(
    (await run('--prune --dry-run')).out,
    `${difference}Would add 1, change 1 and delete 1. This was a dry run: nothing was changed.\n`,
  )
  t.match(await run('--prune'), { status: 1, err: /- device "old"\nDelete it\? \[y\/N\] \n.*--yes/ })
  t.match((await exportOf(server)).devices, [{ id: 'old' }, { name: 'Pump' }])

  const { out } = await run('--prune', 'y\n')
  t.match(out, /Added 1, changed 1 and deleted 1\.\n$/)
  t.ok(await server.connect({ as: { id: 'new', token: /"new": token (\S+)/.exec(out)[1] } }))
  t.ok(await server.connect({ as: { id: 'pump', token: env.KEY } }))
})
