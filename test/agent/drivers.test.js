import { appendFileSync, chmodSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readMatrix } from '../../dist/agent/config/matrix.js'
import { readPins } from '../../dist/agent/config/pins.js'
import { CONSTANTS as GPIO, STRUCTS } from '../../dist/agent/linux/gpio-abi.js'
import { GpioLines } from '../../dist/agent/linux/gpio-lines.js'
import { CONSTANTS as SPI } from '../../dist/agent/linux/spi-matrix.js'
import { loadSystem } from '../../dist/agent/linux/system.js'
import { bytesFor, encode, SPI_HZ } from '../../dist/agent/linux/ws2812.js'
import { callsTo, devFolder, edgeEvents, fakeKernel, framesOnWire, needsCompiler, outputOfC } from './hardware.js'

const PI_5 = { gpiochip0: 'chip gpio-brcmstb@107d508500 32', gpiochip4: 'chip pinctrl-rp1 54' }

function openLines(t, folder, pins) {
  const lines = new GpioLines(loadSystem(fakeKernel()), readPins(pins))
  t.teardown(() => lines.close())
  lines.open(folder)
  return lines
}

function chainOf(frame, written, hz = SPI_HZ) {
  const config = readMatrix({ brightness: 1, ...written })
  const bytes = Buffer.alloc(bytesFor(config))
  encode(Uint32Array.from(frame), config, bytes)
  return framesOnWire(bytes, hz)[0]
}

t.test('every size, offset and number is what a C compiler makes of the headers', needsCompiler, async (t) => {
  const ours = { ...GPIO, ...SPI }
  for (const [struct, { size, ...offsets }] of Object.entries(STRUCTS)) {
    ours[`sizeof(struct ${struct})`] = size
    for (const [field, offset] of Object.entries(offsets)) ours[`offsetof(struct ${struct}, ${field})`] = offset
  }
  const prints = Object.keys(ours).map((name) => `printf("%llu ", (unsigned long long)${name});`)
  const numbers = outputOfC(prints.join('\n')).toString().split(' ').map(Number)
  t.same(ours, Object.fromEntries(Object.keys(ours).map((name, index) => [name, numbers[index]])))
})

t.test("the header's chip is found by its label, and an output is safe from the start", needsCompiler, async (t) => {
  const folder = devFolder(PI_5)
  const lines = openLines(t, folder, {
    relay: { line: 17, direction: 'output', activeLow: true },
    brake: { line: 22, direction: 'output', safe: true },
    button: { line: 27, direction: 'input', activeLow: true, bias: 'pull-up', debounceMs: 25 },
    other: { chip: 0, line: 3, direction: 'output' },
  })
  lines.write('relay', true)
  t.same([lines.read('relay'), lines.read('button')], [true, false])
  t.same(callsTo(join(folder, 'gpiochip4')), [
    { output: 17, level: 1, by: 'signalbox' },
    { output: 22, level: 1, by: 'signalbox' },
    { input: 27, debounce: 25_000, pullUp: 1, activeLow: 1, edges: 2 },
    { set: 17, level: 0 },
  ])
  t.same(callsTo(join(folder, 'gpiochip0')), [{ output: 3, level: 0, by: 'signalbox' }])
  rmSync(join(folder, 'gpiochip4'))
  t.throws(() => lines.write('relay', false), /The pin relay failed: .*ENODEV/)
})

t.test('each edge of a burst is passed on, in order and for the right pin', needsCompiler, async (t) => {
  const folder = devFolder(PI_5)
  const lines = openLines(t, folder, { a: { line: 5, direction: 'in' }, b: { line: 6, direction: 'in' } })
  const edges = Array.from({ length: 40 }, (_, index) => index % 2 === 0)
  appendFileSync(join(folder, 'gpiochip4.6'), edgeEvents(edges.map((isRising) => (isRising ? 'RISING' : 'FALLING'))))
  const seen = []
  await new Promise((resolve, lost) => lines.watch({ edge: (...edge) => seen.push(edge) === 40 && resolve(), lost }))
  t.same(
    seen,
    edges.map((value) => ['b', value]),
  )
})

t.test('a line that cannot be had is an error with the fix', needsCompiler, async (t) => {
  const open = (files, pin) => () => openLines(t, devFolder(files), { led: { line: 1, direction: 'out', ...pin } })
  t.throws(open({}), /no GPIO chip.*--simulate/)
  t.throws(open(PI_5, { chip: 9 }), /There is no .*gpiochip9.*--simulate/)
  t.throws(open({ gpiochip0: 'chip ftdi 8' }), /Set the pin's "chip" to one of gpiochip0 \(ftdi\)/)
  t.doesNotThrow(open({ gpiochip0: 'chip ftdi 8' }, { chip: 'ftdi' }))
  t.throws(open({ gpiochip0: 'text' }), /is not a GPIO chip \(.*ENOTTY/)
  t.throws(open(PI_5, { line: 588 }), /lines 0 to 53.*not the sysfs one/)
  t.throws(open(PI_5, { line: 7 }), /in use by "spi0 CS1"/)
})

t.test('a chip that this user may not open names the group to join', needsCompiler, async (t) => {
  const folder = devFolder(PI_5)
  const lines = new GpioLines(loadSystem(fakeKernel()), readPins({ led: { line: 1, direction: 'out' } }))
  chmodSync(folder, 0o755)
  chmodSync(join(folder, 'gpiochip4'), 0)
  const openAsPlainUser = () => {
    const user = process.geteuid()
    process.seteuid(user || 65_534)
    try {
      lines.open(folder)
    } finally {
      process.seteuid(user)
    }
  }
  t.throws(openAsPlainUser, /may not open .*usermod -aG gpio/)
})

t.test("every level survives the wire within WS2812 timing, at the rate each Pi's divider gives", async (t) => {
  const frame = Array.from({ length: 256 }, (_, level) => (level << 16) | ((255 - level) << 8) | (level ^ 0x5a))
  const grb = frame.map((rgb) => ((rgb & 0xff00) << 8) | ((rgb >> 8) & 0xff00) | (rgb & 0xff))
  for (const core of [200e6, 250e6, 400e6, 500e6]) {
    const hz = core / (2 * Math.ceil(core / SPI_HZ / 2))
    t.same(chainOf(frame, { wiring: 'rows', serpentine: false }, hz), grb, `from ${core / 1e6} MHz`)
  }
  t.throws(() => chainOf(frame, {}, SPI_HZ / 2), /A pulse of/, 'the decoder does notice bad timing')
  t.ok(bytesFor(readMatrix({})) <= 4096, "the default matrix fits spidev's default buffer")
})

t.test('pixels follow the wiring, and no channel passes the brightness cap', async (t) => {
  const order = (written) => chainOf([1, 2, 3, 4, 5, 6], { size: '3x2', ...written }).join('')
  t.equal(order({}), '145236')
  t.equal(order({ serpentine: false }), '142536')
  t.equal(order({ wiring: 'rows' }), '123654')
  t.equal(order({ wiring: 'rows', start: 'bottom-left' }), '456321')
  t.equal(order({ start: 'bottom-right' }), '632541')
  t.same(chainOf([0xff8000], { size: '1x1', brightness: '25%', colorOrder: 'RGB' }), [0x3f2000])
})
