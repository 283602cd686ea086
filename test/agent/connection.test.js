import { EventEmitter, once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { fileWith, startBench } from './support.js'

t.test('it logs in with a certificate, and over WebSocket at the HTTP address', async (t) => {
  const { server, start, send } = await startBench(t)
  const issued = await server.ok('POST', '/devices/hubble/certificate', {})
  const [cert, key, ca] = [issued.certificatePem, issued.privateKeyPem, issued.caPem].map((pem) => fileWith(pem))
  const url = `mqtts://127.0.0.1:${server.ports.mqtts}`
  for (const options of [{ url, cert, key, ca, token: undefined }, { url: server.url }]) {
    const agent = await start(options)
    t.equal((await send('print', { data: options.url })).status, 'completed')
    await agent.stop()
  }
  await t.rejects(start({ url, cert: key, key }), /\(--cert\) holds no unencrypted certificate/)
  await t.rejects(start({ url, cert: ca, key }), /is not the key of/)
  await t.rejects(start({ signingKey: ca }), /not an Ed25519 key/)
  await t.rejects(start({ stateDir: ca }), /Give a --state-dir/)
})

t.test('it speaks MQTT 5 where the server does, and else 3.1.1', async (t) => {
  const { server, start, send } = await startBench(t)
  const versions = []
  let turnAway
  // Passes all on, but for the MQTT 5 logins that it turns away as an older server would.
  const front = createServer((socket) =>
    socket.once('data', (login) => {
      socket.on('error', () => {})
      versions.push(login[login.indexOf('MQTT') + 4])
      if (turnAway && versions.at(-1) === 5) return turnAway(socket)
      const behind = connect(server.ports.mqtt, '127.0.0.1').on('error', () => {})
      behind.write(login)
      socket.pipe(behind).pipe(socket)
    }),
  )
  await once(front.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void front.close())
  for (turnAway of [undefined, (socket) => socket.end(Buffer.from([0x20, 2, 0, 1])), (socket) => socket.destroy()]) {
    const agent = await start({ url: `mqtt://127.0.0.1:${front.address().port}` })
    t.equal((await send('print', { data: 'hello' })).status, 'completed')
    t.same([versions.splice(0), agent.said(/Cannot/)], [turnAway ? [5, 4] : [5], 0])
    await agent.stop()
  }

  await start()
  const user = await server.watch('cmd/neo/hubble/res/mine', { protocolVersion: 5 })
  const properties = { responseTopic: 'cmd/neo/hubble/res/mine', correlationData: Buffer.from('ticket') }
  await user.publish('cmd/neo/hubble/req', { module: 'print', options: { data: 'hello' } }, { properties })
  t.same((await user.take()).properties.correlationData, properties.correlationData)
})

t.test('a connection that fails says what to do', async (t) => {
  const { server, launch } = await startBench(t)
  const { mqtt, mqtts } = server.ports
  for (const [options, advice] of [
    [{ token: 'wrong' }, /login was refused/],
    [{ url: `mqtts://127.0.0.1:${mqtts}` }, /Give its CA with --ca/],
    [{ url: `mqtt://127.0.0.1:${mqtts}` }, /scheme of --url fits its port/],
    [{ url: `mqtts://127.0.0.1:${mqtt}` }, /scheme of --url fits its port/],
    [await server.addDevice('plain').then(({ id, token }) => ({ id, token })), /dialect neo/],
  ]) {
    const agent = await launch(options)
    t.match((await agent.log.seen(/Cannot|refused/)).msg, advice)
    await agent.stop()
  }
})

t.test('it tries for ever at growing intervals, and keeps its state meanwhile', async (t) => {
  const { server, start, send } = await startBench(t)
  const agent = await start()
  await send('gpio.write', { pin: 'led', value: true })
  server.settings.mqttPort = server.ports.mqtt
  await server.stop()
  await agent.log.seen(/Lost the connection/)
  const waits = []
  while (waits.length < 9) {
    waits.push(agent.clock.fire())
    while (agent.clock.timers.size === 0) await nextTurn()
  }
  const longest = [0.5, 1, 2, 4, 8, 16, 30, 30, 30].map((seconds) => seconds * 1000)
  t.ok(
    waits.every((ms, index) => ms <= longest[index] && ms >= 0.75 * longest[index]),
    String(waits.map(Math.round)),
  )
  t.equal(agent.said(/nothing listens there/), 1)
  await server.start()
  agent.clock.fire()
  t.equal((await send('gpio.read', { pin: 'led' })).response.value, true)
})

t.test('on a terminal it draws in place, takes keys, and scrolls on without the server', async (t) => {
  const { server, start, send, shadow } = await startBench(t)
  const writes = []
  const screen = Object.assign(new EventEmitter(), { isTTY: true, columns: 80, rows: 24, getColorDepth: () => 1 })
  screen.write = (text) => screen.emit('write', writes.push(text))
  const keyboard = Object.assign(new EventEmitter(), { isTTY: true, resume() {}, pause() {} })
  keyboard.setRawMode = (isRaw) => Object.assign(keyboard, { isRaw })
  process.env.TERM = 'xterm'
  const agent = await start({ screen, keyboard })
  keyboard.emit('data', Buffer.from(' '))
  await shadow(({ reported }) => reported.pins.button)
  t.match(writes.at(-1), /○ led off +● button on/)

  await send('neopolitan.update', { say: 'T' })
  await server.stop()
  while (!writes.some((text) => text.includes('Lost'))) await once(screen, 'write')
  const topRow = () => /│(.*)│/.exec(writes.at(-1))[1].replaceAll(' ', '')
  for (let step = 0; step < 9; step++) agent.clock.fire()
  t.equal(topRow(), `${'·'.repeat(22)}●●●●●${'·'.repeat(5)}`)
  const lines = writes.at(-1).split('\n').slice(0, -1)
  t.ok(lines[0].startsWith(`\r\x1b[${lines.length}A`), 'it goes up by as many lines as it draws')
  t.ok(lines.every((line) => line.length < 80))
  await agent.stop()
  t.same([keyboard.isRaw, writes.at(-1)], [false, '\x1b[?25h'])
})
