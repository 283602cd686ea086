import { execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import t from 'tap'
import { Garden } from '../../router/described/support.js'
import { scratchFolder } from '../../support/folders.js'

/*
 * Adopts one device of each definition in zigbee-herdsman-converters, and sets each of its controls. The package is
 * large and has native parts, so it is installed for this check alone: npm run check:zigbee [-- <version>]
 */

const VERSION = process.argv[2] ?? '26.105.0'
/** Each gateway's list then has about 5 MB. */
const DEVICES_A_GATEWAY = 2300
const CAN_BE_SET = 2

function installedDefinitions() {
  const folder = scratchFolder()
  const flags = ['--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']
  execFileSync('npm', ['install', ...flags, `zigbee-herdsman-converters@${VERSION}`], {
    stdio: ['ignore', 'ignore', 'inherit'],
  })
  const require = createRequire(join(folder, 'index.js'))
  const { prepareDefinition } = require('zigbee-herdsman-converters')
  return require('zigbee-herdsman-converters/devices/index').default.map((each) => {
    const { model, vendor, description, exposes } = prepareDefinition(each)
    const list = typeof exposes === 'function' ? exposes({ isDummyDevice: true }, {}) : exposes
    return JSON.parse(JSON.stringify({ model, vendor, description, exposes: list }))
  })
}

/** By property, as the package has them. */
function settable({ exposes }) {
  const features = exposes.flatMap((each) => (each.property === undefined ? (each.features ?? []) : each))
  return new Map(
    features
      .filter(({ access }) => access & CAN_BE_SET)
      .reverse()
      .map((each) => [each.property, each]),
  )
}

/** What a user would give, and what the gateway must then be sent. */
function trial({ type, value_on, value_min, value_max, values }) {
  if (type === 'binary') return ['on', value_on]
  const value = { numeric: value_min ?? value_max ?? 0, enum: values?.[0], text: 'hello' }[type]
  return [value, value]
}

t.setTimeout(600_000)
t.test(`every definition of zigbee-herdsman-converters ${VERSION}`, async (t) => {
  t.setTimeout(600_000)
  const definitions = installedDefinitions()
  const garden = await Garden.start(t, { settings: { commandRate: 0 } })
  const gateway = await garden.client(['+/+/set'])
  const sent = new Map()
  gateway.on('publish', ({ topic, json }) => {
    sent.set(topic, json)
    gateway.received.length = 0
    gateway.fire(topic.slice(0, -'/set'.length), json, { qos: 0 })
  })
  for (let start = 0; start < definitions.length; start += DEVICES_A_GATEWAY) {
    const list = definitions.slice(start, start + DEVICES_A_GATEWAY).map((definition, index) => ({
      ...{
        ieee_address: `0x${String(start + index).padStart(16, '0')}`,
        friendly_name: `d${start + index}`,
        definition,
      },
    }))
    await gateway.publish(`z${start}/bridge/state`, { state: 'online' }, { retain: true })
    await gateway.publish(`z${start}/bridge/devices`, list, { retain: true })
  }
  t.equal((await garden.adopt()).created, definitions.length, 'all are adopted')

  const tally = { controls: 0, understood: 0, wholly: 0, reasons: {} }
  const faults = []
  async function check(definition, index) {
    const { id, topic, controls, unsupported } = await garden.device(`d${index}`)
    const all = settable(definition)
    const understood = [...all].filter(([name]) => name in controls)
    const unnamed = [...all.keys()].filter(
      (name) => !(name in controls) && !unsupported.some((each) => each.name === name),
    )
    tally.controls += all.size
    tally.understood += understood.length
    tally.wholly += Number(understood.length === all.size)
    for (const { reason } of unsupported) {
      const kind = reason.replace(/"[^"]*"|\. Publish.*/g, '').trim()
      tally.reasons[kind] = (tally.reasons[kind] ?? 0) + 1
    }
    if (unnamed.length > 0) faults.push(`${definition.model} lacks ${unnamed} and does not say so`)
    if (understood.length === 0) return
    const valuesAt = (place) => Object.fromEntries(understood.map(([name, feature]) => [name, trial(feature)[place]]))
    const { body } = await garden.server.request('POST', `/devices/${id}/commands/set?wait=60`, valuesAt(0))
    if (body.status !== 'completed') faults.push(`${definition.model}: ${body.error?.message ?? body.status}`)
    await gateway.sync()
    if (body.status && JSON.stringify(sent.get(`${topic}/set`)) !== JSON.stringify(valuesAt(1)))
      faults.push(`${definition.model} was sent other values`)
  }
  for (let start = 0; start < definitions.length; start += 50)
    await Promise.all(definitions.slice(start, start + 50).map((each, index) => check(each, start + index)))
  t.same(faults, [], 'each control that is understood is set and confirmed, and each other is named')
  const share = ((100 * tally.understood) / tally.controls).toFixed(1)
  t.comment(
    `${tally.understood} of ${tally.controls} controls are understood (${share}%), and all those of ${tally.wholly} of ${definitions.length} devices`,
  )
  for (const [reason, count] of Object.entries(tally.reasons)) t.comment(`${count}: ${reason}`)
})
