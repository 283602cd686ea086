import t from 'tap'
import { readCommandTemplate, readStateTemplate } from '../../../dist/platforms/homeassistant/jinja.js'
import { EsphomeSimulator } from '../../../dist/platforms/homeassistant/simulator.js'
import { Garden } from '../../router/described/support.js'

t.test('an ESPHome node is one device, whose switch is silent when nothing changes', async (t) => {
  const garden = await Garden.start(t)
  const node = await garden.simulate(EsphomeSimulator, 'greenhouse')
  t.match(await garden.adopt(), { created: 1, devices: [{ id: 'greenhouse', dialect: 'homeassistant' }] })
  t.match(await garden.device('greenhouse'), {
    online: true,
    state: { heater: false, target: 18, mode: 'Grow', temperature: 17.5, door: false },
    readings: { temperature: { unit: '°C', label: 'Temperature' } },
  })
  const confirmedBy = async (payload) => (await garden.set('greenhouse', payload)).response.confirmedBy
  t.equal(await confirmedBy({ heater: false }), 'unchanged')
  t.equal(await confirmedBy({ heater: true, target: 21.5, mode: 'frost' }), 'report')
  t.equal(await confirmedBy({ heater: true }), 'unchanged')
  t.equal(await confirmedBy({ mist: true }), 'none')
  node.publish('sensor/temperature', 'nan')
  await node.receives(({ text }) => text === 'PRESS')
  await node.flush()
  t.match(await garden.device('greenhouse'), {
    state: { temperature: 17.5, mode: 'Frost', target: 21.5 },
    problems: { length: 0 },
  })
  t.equal(node.presses, 1)
})

/** An entity's configuration, what is set, what the device is then sent, and its reports, of which only the last confirms. */
const KINDS = [
  [
    'switch',
    { pl_on: 1, pl_off: 0, stat_on: 'yes', stat_off: 'no', val_tpl: "{{ value_json['a'].b }}" },
    true,
    '1',
    [{ a: { b: 1 } }, { a: { b: 'yes' } }],
  ],
  [
    'switch',
    { cmd_tpl: '{"r":"{{ value }}"}', val_tpl: "{{ 'ON' if value_json.r == 2 else 'OFF' }}" },
    false,
    '{"r":"OFF"}',
    [{ r: 2 }, {}, { r: 0 }],
  ],
  ['light', { stat_val_tpl: '{{ value_json.on }}' }, true, 'ON', [{ on: 'ON' }]],
  [
    'light',
    { bri_cmd_t: '~/set', bri_stat_t: '~/state', bri_scl: 100, stat_t: '~/on' },
    { brightness: 40 },
    '40',
    ['39', '40'],
  ],
  [
    'light',
    { schema: 'json', sup_clrm: ['brightness'] },
    { brightness: 9 },
    '{"state":"ON","brightness":9}',
    [{ state: 'ON', brightness: 9 }],
  ],
  ['light', { schema: 'json' }, false, '{"state":"OFF"}', [{ state: 'OFF' }]],
  [
    'light',
    {
      schema: 'template',
      cmd_on_tpl: 'go{%- if brightness is defined -%},{{ brightness }}{%- endif -%}',
      cmd_off_tpl: 'halt',
      stat_tpl: '{% if value_json.lit %}on{% else %}off{% endif %}',
    },
    true,
    'go',
    [{ lit: false }, { lit: true }],
  ],
  ['cover', { pl_cls: 'DOWN', stat_clsd: 'shut' }, 'close', 'DOWN', ['open', 'closing', 'shut']],
  ['cover', { stat_t: null, pos_t: '~/state', pos_open: 255 }, 'open', 'OPEN', ['100', '255']],
  [
    'cover',
    { stat_t: null, set_pos_t: '~/set', set_pos_tpl: 'to {{ position }}', pos_t: '~/state' },
    { position: 30 },
    'to 30',
    ['10', '20', '30'],
  ],
  ['valve', {}, 'open', 'OPEN', ['opening', { state: 'open', position: 100 }]],
  ['valve', { pos: true }, 60, '60', [{ state: 'opening', position: 10 }, '60']],
  ['lock', { pl_unlk: 'FREE' }, false, 'FREE', ['LOCKED', 'UNLOCKING', 'UNLOCKED']],
  ['fan', { pct_cmd_t: '~/set', pct_stat_t: '~/state', spd_rng_max: 3, stat_t: '~/on' }, { speed: 3 }, '3', ['3']],
  [
    'fan',
    { osc_cmd_t: '~/set', osc_stat_t: '~/state', stat_t: '~/on' },
    { oscillation: true },
    'oscillate_on',
    ['oscillate_on'],
  ],
  ['number', { min: 0, max: 1, step: 0.100000001, val_tpl: '{{ value_json.n | float }}' }, 0.3, '0.3', [{ n: '0.30' }]],
  ['select', { ops: ['a', 'A'] }, 'A', 'A', ['a', 'A']],
  ['text', {}, '007', '007', ['7', '007']],
  ['button', { pl_prs: 'go', cmd_tpl: '{"do":"{{ value }}"}' }, true, '{"do":"go"}', []],
]

t.test('each kind of entity is sent its own words, and confirmed by its own', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.client(['node/+/set'])
  const cmps = Object.fromEntries(
    KINDS.map(([p, config], index) => [`e${index}`, { p, '~': `node/${index}`, ...config }]),
  )
  await client.publish('homeassistant/device/node/config', {
    dev: { ids: ['n1'], name: 'Node' },
    cmd_t: '~/set',
    stat_t: '~/state',
    cmps,
  })
  await garden.adopt()
  for (const [index, [kind, , value, sent, reports]] of KINDS.entries()) {
    const [suffix, wanted] = typeof value === 'object' ? Object.entries(value)[0] : ['', value]
    const command = await garden.send('node', { [`e${index}${suffix && `_${suffix}`}`]: wanted })
    t.match(await client.take(), { topic: `node/${index}/set`, text: sent }, `${kind} ${index}`)
    for (const report of reports) {
      t.not((await garden.read(command)).status, 'completed')
      await client.publish(`node/${index}/state`, report)
    }
    t.equal((await garden.ended(command)).status, 'completed')
  }
  t.same((await garden.device('node')).unsupported, [])
})

t.test('readings go by their templates, and what is not understood is named', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.client()
  const entities = {
    'sensor/air': { val_tpl: '{{ (value_json.t | float / 10) | round(1) }}' },
    'binary_sensor/door': { val_tpl: '{{ value_json.contact }}', pl_on: false, pl_off: true },
    'switch/air': { cmd_t: 'shed/air', stat_t: null },
    'sensor/sum': { val_tpl: '{{ value_json.a + value_json.b }}' },
    'switch/odd': { cmd_t: 'shed/odd', cmd_tpl: '{{ now() }}' },
    'lock/safe': { cmd_t: 'shed/safe', code_format: '\\d+' },
    'sensor/any': { stat_t: 'shed/+' },
    'climate/heat': {},
  }
  for (const [path, config] of Object.entries(entities))
    await client.publish(`homeassistant/${path.replace('/', '/shed/')}/config`, { stat_t: 'shed/state', ...config })
  await garden.adopt()
  await client.publish('shed/state', '{"t":215,"contact":false,"a":nan}')
  const { controls, state, unsupported } = await garden.device('shed')
  t.same(Object.keys(controls), ['air'])
  t.same(state, { air_sensor: 21.5, door: true })
  t.match(unsupported, [
    { name: 'sum', reason: /value_template is not understood/ },
    { name: 'odd', reason: /command_template is not understood/ },
    { name: 'safe', reason: 'It needs a code' },
    { name: 'any', reason: /wildcard/ },
    { name: 'heat', reason: /"climate"/ },
  ])
})

t.test('availability goes by its mode', async (t) => {
  const garden = await Garden.start(t)
  const client = await garden.client()
  const avty = [
    { t: '~/a', pl_avail: 'up', pl_not_avail: 'down' },
    { topic: 'b/~', val_tpl: '{{ value_json.state }}' },
  ]
  for (const mode of ['all', 'any', 'latest'])
    await client.publish(`homeassistant/sensor/${mode}/config`, {
      '~': 'hub',
      stat_t: `~/${mode}`,
      avty,
      ...(mode !== 'latest' && { avty_mode: mode }),
    })
  await garden.adopt()
  const onlineAfter = async (topic, word) => {
    await client.publish(topic, word)
    return (await garden.server.ok('GET', '/devices?online=true')).map(({ id }) => id).sort()
  }
  t.same(await onlineAfter('hub/a', 'up'), ['any', 'latest'])
  t.same(await onlineAfter('b/hub', { state: 'online' }), ['all', 'any', 'latest'])
  t.same(await onlineAfter('hub/a', 'down'), ['any'])
  t.same(await onlineAfter('b/hub', { state: 'online' }), ['any', 'latest'])
})

t.test('the common forms of templates are read, and no others', async (t) => {
  const known = {
    '{{value}}': {},
    '{{- value_json.a["b c"][0] | int(0) -}}': { field: 'a.b c.0' },
    "{{ value_json.get('a', 0) | is_defined }}": { field: 'a' },
    '{{ float(value_json.a) * 100 }}': { field: 'a', scale: 100 },
    '{% if value_json.a is defined %}\n {{ value_json.a }}\n{% endif %}': { field: 'a' },
    '{{ value_json.a if value_json.a is defined else none }}': { field: 'a' },
    '{% if value_json.a != "x" %} ON {% else %} OFF {% endif %}': {
      field: 'a',
      test: { equals: 'x', yes: 'OFF', no: 'ON' },
    },
    '{{ value_json.a is true }}': { field: 'a', test: { equals: true, yes: 'True', no: 'False' } },
  }
  for (const [template, found] of Object.entries(known)) t.strictSame(readStateTemplate(template), found, template)
  const unknown = [
    '{{ value_json.a - 1 }}',
    '{{ value_json.a / 0 }}',
    '{{ value[0] }}',
    '{{ value_json.a | abs }}',
    '{{ value_json.a }} °C',
    '{{ value_json.a }}{{ value_json.b }}',
    "{{ 'ON' if value_json.a > 1 else 'OFF' }}",
    "{{ 'ON' if value_json.a and value_json.b else 'OFF' }}",
    '{% if value_json.a %}1{% elif value_json.b %}2{% else %}3{% endif %}',
    "{{ value.split(',')[0] }}",
    `{{ value if value is defined${' and a is defined'.repeat(50)}! }}`,
  ]
  for (const template of unknown) t.equal(readStateTemplate(template), undefined, template)
  t.equal(readCommandTemplate('{"a":{"b":{{value|tojson}}}}'), '{"a":{"b":{{ value | json }}}}')
  t.equal(readCommandTemplate('{{ value * 10 }}'), undefined)
})
