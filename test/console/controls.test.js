import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { FIRMWARES } from '../../dist/demo/simulators.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, stepsOf, visit } from './browser.js'

closeBrowserAfter(t)

const server = await startTestServer(t, { now: Date.now() })
const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true, isMobile: true }
const barn = await server.watch('barn/+/cmd')
const controlOf = (user, name) => user.main.locator('.control', { has: user.page.locator(`[title="${name}"]`) })

t.test('an admin describes a device and adopts others, on a phone', IN_BROWSER, (t) =>
  visit(t, server, PHONE, async (user) => {
    const step = stepsOf(t, user)
    const firmwares = []
    t.teardown(() => Promise.all(firmwares.map((firmware) => firmware.stop())))
    const closes = () => user.lacks(user.dialog, 'the form closes')

    await step('a custom device is described with no JSON', 'devices', async (t) => {
      await user.submit('Add device', { Id: 'barn', Dialect: choose('custom'), Groups: 'yard' }, 'Add')
      const add = async (opener, values) => {
        await user.submit(opener, values)
        await closes()
      }
      const topics = (name) => ({ Name: name, 'Command topic': `barn/${name}/cmd`, 'State topic': `barn/${name}` })
      await add('Add control', {
        ...topics('valve'),
        Field: 'relay.state',
        'On is': 'OPEN',
        'Off is': 'SHUT',
        Label: '<b>Valve',
      })
      await add('Add control', { Type: choose('number'), ...topics('fan'), Lowest: '0', Highest: '100', Unit: '%' })
      await add('Add control', { Type: choose('choice'), ...topics('mode'), Options: 'day\nnight\n3' })
      await add('Add control', { Name: 'horn', 'Command topic': 'barn/horn/cmd' })
      await add('Add control', { ...topics('heater') })
      await add('Add reading', { Name: 'air', Topic: 'barn/air', Unit: '°C', Label: 'Air' })
      await add('Add topic', { Topic: 'barn/lwt', 'Online is': 'up', 'Offline is': 'down' })
      await user.submit('Add control', { Name: 'fan', 'Command topic': 'x' })
      await user.sees('already one named “fan”', user.dialog)
      await user.fitsWidth()
      await user.click('Close')
      await user.submit('Edit', { Highest: '', Step: '5' }, 'Save', user.row('barn/fan/cmd'))
      await closes()
      await user.submit('Edit', { Highest: '90' }, 'Save', user.row('barn/fan/cmd'))
      await closes()
      const { controls, availability } = await server.ok('GET', '/devices/barn')
      const fan = { type: 'number', commandTopic: 'barn/fan/cmd', stateTopic: 'barn/fan' }
      t.strictSame(controls.fan, { ...fan, min: 0, max: 90, step: 5, unit: '%' })
      t.strictSame(controls.mode.options, ['day', 'night', 3])
      t.strictSame(availability, [{ topic: 'barn/lwt', online: 'up', offline: 'down' }])
      await user.fitsWidth()

      const reports = {
        lwt: 'up',
        valve: { relay: { state: 'SHUT' } },
        fan: '20',
        mode: 'day',
        air: '12.5',
        heater: 'ON',
      }
      for (const [name, payload] of Object.entries(reports)) await barn.publish(`barn/${name}`, payload)
      await user.click('Overview', user.main)
      await user.sees('Air 12.5 °C', user.card('Telemetry'))
      await user.submit(
        'Send command',
        { valve: choose('true'), fan: '40', 'Run later, at': '2099-01-01T06:00' },
        'Schedule',
      )
      await closes()
      t.strictSame((await server.ok('GET', '/schedules'))[0].command.payload, { valve: true, fan: 40 })
      await user.fitsWidth()
    })

    await step('what is found is adopted with one button', 'commands', async (t) => {
      const login = { url: `mqtt://127.0.0.1:${server.ports.mqtt}`, username: ADMIN.name, password: ADMIN.token }
      for (const [dialect, simulate] of Object.entries(FIRMWARES)) {
        const firmware = await simulate({ ...login, name: `${dialect}-1`, clock: server.clock })
        firmwares.push(firmware)
      }
      await user.go('')
      await user.click('Have a look')
      for (const name of ['Tasmota', 'Shelly', 'Zigbee2MQTT', 'Home Assistant']) await user.sees(name, user.row(name))
      await user.fitsWidth()
      await user.click('Forget', user.row('Bed 3/soil'))
      await user.lacks(user.row('Bed 3/soil'), 'one is forgotten')
      const { length } = await server.ok('GET', '/discovered')
      await user.fill({ 'Into groups': 'garden' })
      await user.click(`Adopt all ${length}`)
      await user.sees('Nothing waits to be adopted')
      t.equal((await server.ok('GET', '/devices?group=garden')).length, length)
      await user.click('Controls')
      const relay = user.main
        .locator('.card', { hasText: /tasmota/i })
        .locator('.control')
        .first()
      await relay.getByRole('switch', { checked: false }).tap()
      await user.sees('confirmed“on”', relay)
      await relay.getByRole('switch', { checked: true }).waitFor()
      await user.fitsWidth()
    })

    await step(
      'an announced control is changed, used, and put back',
      'devices/homeassistant-1/description',
      async (t) => {
        await user.submit('Edit', { Highest: '', Label: 'Warmth' }, 'Save', user.row('number/target'))
        await user.sees('Warmth · changed here')
        await user.click('Overview', user.main)
        await user.fill({ Warmth: '21.5' })
        await user.click('Set')
        await user.sees(/confirmed“21.5\s°C”/, controlOf(user, 'target'))
        await user.click('Press Mist')
        await user.sees('unconfirmedThe press was sent', controlOf(user, 'mist'))
        await user.click('Description')
        await user.click('Undo changes')
        await user.lacks(user.row('changed here'), 'the change is gone')
        t.has((await server.ok('GET', '/devices/homeassistant-1')).controls.target, { max: 30, label: 'Target' })
      },
    )

    await step('a device of a known firmware is added by its topic', 'devices', async (t) => {
      await user.submit('Add device', { Id: 'well', Dialect: choose('tasmota'), Topic: 'well' }, 'Add')
      await user.sees('well', user.main.locator('h1'))
      await user.submit('Edit', { Topic: 'well2', 'Only through': 'admin' })
      await closes()
      t.has(await server.ok('GET', '/devices/well'), { dialect: 'tasmota', topic: 'well2', carrier: 'admin' })
    })
  }),
)

t.test('a role that may only set some controls uses them on a phone', IN_BROWSER, async (t) => {
  const set = { allowed: true, deviceGroups: ['yard'], fields: ['valve', 'fan', 'mode', 'horn'], maxValue: { fan: 60 } }
  await server.ok('PATCH', '/workspace/roles/hand/permissions', { commands: { set } })
  await visit(t, server, { ...PHONE, as: await server.addUser('hana', 'hand') }, async (user) => {
    const [valve, fan, mode, horn, heater] = [...set.fields, 'heater'].map((name) => controlOf(user, name))
    const isSent = async (name, text) => t.equal((await barn.take(`barn/${name}/cmd`)).text, text, `${text} is sent`)
    await user.sees('<b>Valve', valve)
    t.equal(await user.main.locator('.card').count(), 1, 'it opens on its own devices')
    t.equal(await heater.locator('button').count(), 0, 'a control outside its rule is only shown')
    await user.sees('on', heater)

    await valve.getByRole('switch').tap()
    await isSent('valve', 'OPEN')
    await user.sees('pending“on” was sent', valve)
    t.equal(await valve.getByRole('switch').isChecked(), false, 'the switch waits for the report')
    await valve.getByRole('switch').tap()
    await user.fitsWidth()
    await barn.publish('barn/valve', { relay: { state: 'OPEN' } })
    await user.sees('confirmed“on”', valve)
    await valve.getByRole('switch', { checked: true }).waitFor()
    t.equal((await server.ok('GET', '/commands?deviceId=barn')).length, 1, 'a second tap sends nothing')

    await fan.getByRole('slider').focus()
    for (const key of ['ArrowRight', 'End']) await user.page.keyboard.press(key)
    await isSent('fan', '60')
    await barn.publish('barn/fan', '60')
    await user.sees('confirmed“60 %”', fan)

    t.ok(await fan.getByRole('slider').evaluate((slider) => slider === document.activeElement), 'the focus stays')

    const touches = await user.page.context().newCDPSession(user.page)
    const swipe = async (dx, dy) => {
      const { x, y, width, height } = await fan.getByRole('slider').boundingBox()
      const at = (share) => [{ x: x + width / 2 + dx * share, y: y + height / 2 + dy * share }]
      await touches.send('Input.dispatchTouchEvent', { type: 'touchStart', touchPoints: at(0) })
      for (const share of [0.2, 0.5, 1])
        await touches.send('Input.dispatchTouchEvent', { type: 'touchMove', touchPoints: at(share) })
      await touches.send('Input.dispatchTouchEvent', { type: 'touchEnd', touchPoints: [] })
    }
    await swipe(2, 90)
    await user.sees(/^60\s%$/, fan.locator('output'))
    await swipe(-140, 0)
    await isSent('fan', '0')
    await barn.publish('barn/fan', '0')
    await user.sees(/confirmed“0\s%”/, fan)

    await user.click('on', horn)
    await isSent('horn', 'ON')
    await user.sees('unconfirmed“on” was sent, but', horn)

    await user.click('night', mode)
    await isSent('mode', 'night')
    while ((await server.ok('GET', '/commands?status=failed')).length === 0) await server.clock.advance(20 * SECOND)
    await user.sees('failed“night”', mode)
    await mode.getByRole('button', { name: 'day', pressed: true }).waitFor()

    await barn.publish('barn/lwt', 'down')
    await valve.getByRole('switch').tap()
    await user.sees('waits: offline', valve)
    await user.click('Cancel', valve)
    await user.sees('“off” was not sent', valve)
    // A second tap so soon could count as a double one.
    await valve.getByRole('switch').click()
    await user.sees('pending', valve)
    await server.clock.advance(31 * SECOND)
    await user.sees('failed“off” did not reach the device', valve)
    await user.page.reload()
    await user.sees('failed“off” did not reach the device', valve)
    await user.fitsWidth()

    await server.ok('PATCH', '/workspace/roles/hand/permissions', {
      commands: { set: { ...set, requireApproval: true } },
    })
    await user.page.reload()
    await valve.getByRole('switch').tap()
    await user.sees('“off” needs approval', valve)
    await server.clock.advance(60 * SECOND)
    t.equal((await server.ok('GET', '/commands?status=awaiting_approval')).length, 1, 'an approver has time')
  })
})
