import { readFileSync } from 'node:fs'
import t from 'tap'
import { readPins } from '../../dist/agent/config/pins.js'
import { colorOf, millisecondsAColumn } from '../../dist/agent/display/settings.js'
import { HOUR, SECOND } from '../../dist/common/clock.js'
import { startBench } from '../agent/support.js'
import { startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, simulate, visit } from './browser.js'

closeBrowserAfter(t)

t.test("the preview's speeds and colours are the agent's", async (t) => {
  const file = new URL('../../console/pages/devices/agent-display.json', import.meta.url)
  const { msAColumn, colors } = JSON.parse(readFileSync(file))
  for (const [name, ms] of Object.entries(msAColumn)) t.equal(Math.round(millisecondsAColumn(name)), ms, name)
  for (const [name, hex] of Object.entries(colors)) t.equal(colorOf(name), colorOf(hex), name)
})

t.test("the agent's pins, display and operations are worked from its page, now or later", IN_BROWSER, async (t) => {
  const { server, start, send } = await startBench(t)
  const output = (line) => ({ line, direction: 'output' })
  await start({ pins: readPins({ door: { line: 1, direction: 'input' }, lamp: output(2), fan: output(3) }) })
  await visit(t, server, {}, async (user) => {
    const { page } = user
    await user.go('devices/hubble')
    await user.click('fan')
    await page.getByRole('switch', { name: 'fan', checked: true }).waitFor()
    t.same(await user.buttons(user.card('Pins')), ['lamp', 'fan'], 'each output has a switch, and the input none')
    t.same((await server.ok('GET', '/devices/hubble')).state.pins, { door: false, lamp: false, fan: true })

    await user.submit('Show a text…', { say: 'Lunch', speed: 'fast', color: 'green' }, 'Send now')
    await user.sees(`“Lunch”, ${millisecondsAColumn('fast')} ms a column`)
    const inks = () => page.locator('.matrix canvas').evaluate(({ style }) => style.color.match(/\d+/g).map(Number))
    t.equal(Buffer.from(await inks()).readUIntBE(0, 3), colorOf('green'), "the green is the agent's, not that of CSS")
    await page.getByRole('button', { name: 'Close the display' }).dblclick()
    await page.getByRole('img', { name: 'The display is off' }).waitFor()
    t.equal((await server.ok('GET', '/commands?type=neopolitan.close')).length, 1, 'a double click sends one command')

    await user.submit('Set a pin…', { pin: choose('lamp'), 'Run later, at': '2027-03-01T13:00' }, 'Schedule')
    await user.sees('gpio.write is scheduled', user.toast)
    t.match((await server.ok('GET', '/devices/hubble')).state.pins, { lamp: false })
    // The access token expires on the way.
    await server.clock.advance(HOUR)
    await page.getByRole('switch', { name: 'lamp', checked: true }).waitFor()

    await send('gpio.write', { pin: 'door', value: true })
    await user.click('Commands', user.main)
    await user.click('gpio.write', user.row('failed'))
    await user.sees('door is an input', page.getByRole('alert'))
    await user.sees(/queued.*sent.*failed/, user.card('Timeline'))
  })
})

t.test('commands are sent from forms, followed, decided and cancelled', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  await simulate(t, server, { id: 'pump', groups: ['cellar'] })
  await server.addDevice({ id: 'valve', groups: ['cellar'] })
  const properties = {
    mode: { enum: ['eco', 'full'] },
    level: { type: 'integer', maximum: 9 },
    note: { type: 'string' },
  }
  await server.ok('POST', '/workspace/config/command-schemas', { schemas: [{ type: 'config', properties }] })
  const rule = { allowed: true, requireApproval: true, approvers: ['operator'] }
  await server.ok('PATCH', '/workspace/roles/trainee/permissions', { commands: { config: rule } })
  const trainee = await server.addUser('tom', 'trainee')

  await visit(t, server, { as: await server.addUser('olga', 'operator') }, async (user) => {
    const ask = (level) => server.ok('POST', '/devices/pump/commands/config', { level }, trainee)
    const [first, second] = [await ask(1), await ask(2)]
    await user.click('Approve', user.row('"level":1'))
    await user.submit('Deny', { Reason: 'Too high' }, 'Deny', user.row('"level":2'))
    await user.sees('1commands completed1failed0awaiting approval')
    t.match(await server.ok('GET', `/commands/${first.commandId}`), { status: 'completed' })
    t.match((await server.ok('GET', `/commands/${second.commandId}`)).failure, { code: 'denied', message: /Too high/ })
    await user.page.getByRole('img', { name: 'How commands ended over time' }).locator('canvas').waitFor()

    await user.go('devices/pump')
    await user.submit('Send command', { Type: 'config', mode: choose('eco'), level: '12', note: '7' }, 'Send now')
    await user.sees('level', user.dialog.getByRole('alert'))
    await user.fill({ level: '3' })
    await user.click('Send now')
    await user.sees('config completed', user.toast)
    t.strictSame((await server.ok('GET', '/commands'))[0].payload, { mode: 'eco', level: 3, note: '7' })
    await user.click('config', user.toast)
    await user.sees('"mode": "eco"', user.card('Answer'))
    await user.sees("Answer within30 secondsResult within1 hourCompletes onthe device's result", user.card('Details'))

    await user.go('commands')
    await user.submit('Send command', { 'Send to': choose('group'), Group: 'cellar', Type: 'config' }, 'Send now')
    await user.sees('1 of 2 ended')
    await user.click('config', user.row('valve'))
    await user.click('Cancel command')
    await user.sees('cancelled', user.card('Timeline'))
    await user.click('its batch')
    await user.sees('2 of 2 ended')
  })
})

t.test('shadows, schedules, reactions and sessions are edited and follow the server', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const lamp = await server.connect({ as: await server.addDevice('lamp') })
  await simulate(t, server, { id: 'monitor', dialect: 'biot' })
  const watcher = await server.watch('out/#')
  await server.ok('POST', '/things/lamp/shadow', { state: { desired: { on: false, old: 1 }, reported: { on: false } } })
  await server.ok('POST', '/things/lamp/shadow?name=extra', { state: { desired: { hue: 7 } } })

  await visit(t, server, {}, async (user) => {
    await user.go('devices/lamp/shadows')
    await user.submit('Edit desired', { 'The desired state': '{"on": true}' })
    await user.sees('"on": true', user.card('Delta'))
    t.same((await server.ok('GET', '/things/lamp/shadow')).state.desired, { on: true }, 'a deleted key is gone')
    await lamp.publish('$aws/things/lamp/shadow/update', { state: { reported: { on: true } } })
    await user.sees('{}', user.card('Delta'))
    await user.fill({ Shadow: choose('extra') })
    await user.sees('"hue": 7', user.card('Desired'))

    await user.go('schedules')
    await user.click('Add schedule')
    const timing = { Repeat: choose('cron'), 'Cron line': '0 22 * * *', 'Time zone': 'Asia/Tokyo' }
    await user.fill({ Name: 'Night', ...timing, Action: choose('publish'), 'Publish to': 'out/night', Message: 'off' })
    await user.sees(/^Mon 1 Mar 2027, 22:00:00 Asia\/TokyoTue 2 Mar/, user.field('Next runs in Asia/Tokyo'))
    await user.sees('Every day at 22:00, Tokyo time', user.dialog)
    await user.click('Save')
    await user.sees('every day at 22:00, Tokyo time 0 22 * * *')
    await user.click('Night')
    await server.clock.advanceTo('2027-03-01T13:00:00Z')
    t.equal((await watcher.take('out/night')).text, 'off')
    await user.sees('1 Mar 2027, 22:00:00ran', user.card('Runs'))
    await user.submit('Edit', { Message: 'dim' })
    await user.sees('"dim"', user.card('Publish to out/night'))
    await user.click('Run now')
    t.equal((await watcher.take('out/night')).text, 'dim')
    await user.click('Pause')
    await user.sees('None, since it is paused')

    await user.go('reactions')
    const when = { 'Topic filter': 'default/devices/+/telemetry', 'When the field': 'heat', 'the value': '70' }
    await user.submit('Add reaction', { Name: 'Hot', ...when, Action: choose('publish'), 'Publish to': 'out/hot' })
    await user.sees('heat > 70')
    await lamp.publish('default/devices/lamp/telemetry', { heat: 80 })
    await watcher.take('out/hot')
    await user.lacks(user.row('never'), 'the reaction shows that it has fired')
    await user.click('Hot')
    await user.sees('Fired1 time')
    await user.click('Delete')
    await user.sees('No reactions')

    await user.go('sessions')
    await user.submit('Start session', { 'Device id': 'monitor', 'Usage name': 'pulse' }, 'Start')
    await user.sees('active on monitor')
    const measurements = await server.watch('monitor/from-device/measurement')
    await server.clock.advance(SECOND)
    await user.sees(`heartRate${(await measurements.take()).json.data.heartRate}`)
    await server.clock.advance(SECOND)
    const { spo2 } = (await measurements.take()).json.data
    await user.sees(`spo2${spo2}`)
    await user.click('Stop')
    await user.sees('stopped on monitor')
    await user.fill({ Show: choose('HISTORY') })
    await user.sees(`spo2${spo2}`)
    for (const name of ['heartRate', 'spo2']) await user.sees(name, user.field(`${name} over time`))
  })
})

t.test('a rollout is started, followed and cancelled', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  await simulate(t, server, { id: 'first', dialect: 'aws' })
  for (const id of ['second', 'third']) await server.addDevice({ id, dialect: 'aws' })
  await visit(t, server, {}, async (user) => {
    await user.go('commands')
    await user.click('Send command', user.main)
    await user.dialog.getByText('Roll out gradually').press('Enter')
    const plan = { 'Devices at a time': '1', 'Abort at (% failed)': '50' }
    await user.fill({ 'Device ids': 'first, second, third', Type: 'config', ...plan }, user.dialog)
    await user.click('Send now', user.dialog)
    await user.sees('1 of 3 ended')
    await user.sees('1 at a time · aborts at 50% failed · 1 yet to get a turn')
    await user.click('Cancel the rest')
    await user.sees('The batch was cancelled by admin')
    await user.sees('3 of 3 ended')
  })
})
