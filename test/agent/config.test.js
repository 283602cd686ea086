import { readFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import t from 'tap'
import { readLogin } from '../../dist/agent/config/credentials.js'
import { resolveConfig } from '../../dist/agent/config/options.js'
import { fileWith } from './support.js'

const LOGIN = { url: 'mqtt://pi', id: 'hubble' }
const read = (content) => resolveConfig({ ...LOGIN, config: fileWith(content) }, {})
const pin = (fields) => ({ pins: { led: { line: 17, direction: 'output', ...fields } } })

t.test('a flag comes before a variable, and that before the file, whose paths are its own', async (t) => {
  const config = fileWith({ url: 'file', id: 'file', token: 'file', ca: 'ca.pem', simulate: true })
  const variables = { SIGNALBOX_CONFIG: config, SIGNALBOX_URL: 'x', SIGNALBOX_ID: ' "env" ', SIGNALBOX_TOKEN: '' }
  t.has(resolveConfig({ url: 'flag' }, { ...variables, SIGNALBOX_STATE_DIR: 'state', SIGNALBOX_SIMULATE: 'off' }), {
    url: 'flag',
    id: 'env',
    token: 'file',
    ca: join(dirname(config), 'ca.pem'),
    stateDir: resolve('state'),
    simulate: false,
  })
  t.throws(() => resolveConfig({ url: 'x' }, {}), /--id .*SIGNALBOX_ID/)
})

t.test("the manual's config is read, and means the same however it is written and saved", async (t) => {
  const manual = /```json\n(.*?)```/s.exec(readFileSync(new URL('../../docs/agent.md', import.meta.url), 'utf8'))[1]
  const { pins, matrix } = read(manual)
  t.has(pins[1], { name: 'relay', line: 22, direction: 'output', activeLow: true, safe: false })
  const byHand = `{ // the shed
    "Pins": [
      {"name": "led", "gpio": "GPIO17", "mode": "OUT", "chip": null},
      {"name": "relay", "line": "22", "direction": "out", "active_low": "yes", "safe-value": 0}, /* "x": 1 */
      {"name": "button", "line": 27, "direction": "in", "pull": "up", "activeLow": 1, "debounce": "20 ms",},
    ],
    "matrix": {"spi": "0.0", "size": "32 × 8", "brightness": "10 %"},
  }`
  for (const content of [
    byHand,
    `\ufeff${manual}`,
    Buffer.from(`\ufeff${byHand.replaceAll('\n', '\r\n')}`, 'utf16le'),
  ]) {
    const config = read(content)
    t.strictSame([config.pins, config.matrix], [pins, matrix])
  }
})

t.test('a mistake in the config is named, and never read as something else', async (t) => {
  for (const [content, complaint] of [
    [pin({ activLow: true }), /pins\.led has the unknown field "activLow"/],
    [pin({ direction: undefined }), /pins\.led\.direction is missing/],
    [pin({ line: '' }), /pins\.led\.line must be a whole number/],
    [pin({ safe: 'high' }), /pins\.led\.safe must be true or false/],
    [{ pins: { ...pin().pins, fan: pin().pins.led } }, /led and fan are both on line 17/],
    ['{"pins": {\n"led": {},\n"led": {}}}', /line 3 repeats "led"/],
    [{ matrix: { brightness: 50 } }, /matrix\.brightness must be .*"25%"/],
    ['{\n"id": "a"\n"url": "b"}', /not valid JSON at line 3/],
    ['{"token": secret}', /^(?!.*secret).*not valid JSON/],
    ['', /it is empty/],
  ]) {
    t.throws(() => read(content), complaint)
  }
})

t.test(
  'an address is read as people write it, and without a scheme is encrypted unless its port says not',
  async (t) => {
    const address = (url) => {
      const { protocol, hostname, port } = readLogin({ url, id: 'hubble', token: 'x' })
      return `${protocol} ${hostname} ${port}`
    }
    t.equal(address('pi.lan'), 'mqtts pi.lan 8883')
    t.equal(address('192.168.1.20:1883'), 'mqtt 192.168.1.20 1883')
    t.equal(address('TCP://pi/'), 'mqtt pi 1883')
    t.equal(address('mqtts://[::1]:9000'), 'mqtts ::1 9000')
    t.equal(address('https://pi:8443'), 'wss pi 8443')
    t.throws(() => address('ftp://pi'), /--url must be like/)
    t.throws(() => address('mqtt://hubble:secret@pi'), /^(?!.*secret).*--token/)
  },
)
