import { appendFileSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { callsTo, devFolder, edgeEvents, fakeKernel, framesOnWire, needsCompiler } from './hardware.js'
import { fileWith, REQUESTS, spawnAgent, startBench } from './support.js'

const { server, login, send, shadow, user } = await startBench(t)

/** The real program and its real drivers, over the stand-in for the kernel. */
function onBoard(t, { matrix, nodeArgs } = {}) {
  const folder = devFolder({ gpiochip0: 'chip pinctrl-bcm2711 58', 'spidev0.0': 'spi 4096' })
  const [chip, bus] = [join(folder, 'gpiochip0'), join(folder, 'spidev0.0')]
  const config = fileWith({
    pins: { relay: { chip, line: 17, direction: 'out', activeLow: true }, door: { chip, line: 27, direction: 'in' } },
    matrix: { device: bus, ...matrix },
  })
  return { chip, bus, ...spawnAgent(t, { ...login, config }, { env: { LD_PRELOAD: fakeKernel() }, nodeArgs }) }
}

t.test('commands reach the pins and the wire, edges the shadow, and SIGTERM makes safe', needsCompiler, async (t) => {
  const { chip, bus, child, ended } = onBoard(t)
  await send('gpio.write', { pin: 'relay', value: true })
  await send('neopolitan.test')
  appendFileSync(`${chip}.27`, edgeEvents(['RISING', 'FALLING']))
  t.same((await shadow(({ reported }) => reported.pins.door)).reported.pins, { relay: true, door: true })
  await shadow(({ reported }) => !reported.pins.door)
  child.kill('SIGTERM')
  t.same(await ended, { code: 0, stderr: '' })

  t.same(callsTo(chip).slice(2), [
    { set: 17, level: 0 },
    { set: 17, level: 1 },
  ])
  const { mode, bits, hz } = Object.assign({}, ...callsTo(bus))
  t.same([mode, bits], [0, 8])
  const [first, card, last, ...more] = framesOnWire(readFileSync(`${bus}.wire`), hz)
  t.same([first, last, more], [Array(256).fill(0), Array(256).fill(0), []])
  t.same([card[0], card[7], card[15], card[248]], [0x191919, 0x190000, 0x001900, 0x000019])
})

t.test('a crash still puts the outputs to their safe value, and the process ends', needsCompiler, async (t) => {
  const crash = "data:text/javascript,process.on('SIGUSR2',()=>{throw new Error('bug')})"
  const { chip, child, ended } = onBoard(t, { nodeArgs: ['--import', crash] })
  await send('gpio.write', { pin: 'relay', value: true })
  child.kill('SIGUSR2')
  t.match(await ended, { code: 1, stderr: /bug/ })
  t.same(callsTo(chip).at(-1), { set: 17, level: 1 })
})

t.test('hardware that fails while it runs stops the agent with the cause', needsCompiler, async (t) => {
  const { chip, bus, ended } = onBoard(t)
  await send('gpio.write', { pin: 'relay', value: true })
  await send('neopolitan.colorDemo')
  rmSync(bus)
  t.match(await ended, { code: 1, stderr: /^signalbox: Cannot write to .*spidev0\.0.*\n$/ })
  t.same(callsTo(chip).at(-1), { set: 17, level: 1 })
})

t.test('missing hardware is one line with the fix, and never a simulation', needsCompiler, async (t) => {
  const cases = [
    [onBoard(t, { matrix: { size: '32x16' } }), /^signalbox: .*spidev\.bufsiz=8192.*\n$/],
    [onBoard(t, { matrix: { device: join(devFolder({}), 'spidev9.9') } }), /^signalbox: There is no .*do_spi.*\n$/],
    [spawnAgent(t, login), /^signalbox: .*--config.*--simulate\n$/],
  ]
  for (const [{ ended }, stderr] of cases) t.match(await ended, { code: 1, stderr })
})

// Later versions of Node are larger themselves, and miss the aim of 80 MB: docs/agent.md has the figures.
const MOST_MEGABYTES = process.versions.node.startsWith('20.') ? 80 : 90
const onLinux = { skip: process.platform !== 'linux' && 'peak memory is read from /proc' }

t.test(`under load it stays below ${MOST_MEGABYTES} MB, and it loads nothing of the server`, onLinux, async (t) => {
  const loaded = fileWith('', 'loaded')
  const spy = fileWith(
    `const session = new (require('node:inspector').Session)()
    process.on('exit', () => {
      session.connect()
      session.on('Debugger.scriptParsed', ({ params }) => require('node:fs').appendFileSync('${loaded}', params.url + '\\n'))
      session.post('Debugger.enable')
    })`,
    'spy.cjs',
  )
  const secure = { url: `mqtts://127.0.0.1:${server.ports.mqtts}`, ca: fileWith(server.caPem, 'ca.pem') }
  const { child, ended } = spawnAgent(t, { ...login, ...secure, simulate: true }, { nodeArgs: ['--require', spy] })
  await send('neopolitan.update', { say: 'Scrolling meanwhile', speed: 0.01 })
  const toggle = { module: 'gpio', subCommand: 'toggle', options: { pin: 'led' } }
  for (let wave = 0; wave < 30; wave++) {
    for (let count = 0; count < 50; count++) user.fire(REQUESTS, toggle)
    await user.takeMany(50, 'cmd/neo/hubble/res')
  }
  const peak = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) * 1024
  t.ok(peak < MOST_MEGABYTES * 1e6, `its peak is ${Math.round(peak / 1e6)} MB`)
  child.kill('SIGHUP')
  t.equal((await ended).code, 0)

  const files = readFileSync(loaded, 'utf8').split('\n')
  t.ok(files.some((file) => file.endsWith('/dist/agent/agent.js')) && files.some((file) => file.includes('/mqtt/')))
  const ofServer =
    /\/dist\/(access|api|broker|persistence|router|scheduler)\/|\/(aedes|fastify|lmdb|ioredis|ajv|koffi)\//
  t.same(
    files.filter((file) => ofServer.test(file)),
    [],
  )
})
