import t from 'tap'
import { freePort } from '../support/ports.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, visit } from './browser.js'

closeBrowserAfter(t)

const HOSTILE = '<img src=x onerror=alert(1)><b>bold</b>'

t.test('a new install leads by keyboard to a connected device, and outlasts a restart', IN_BROWSER, async (t) => {
  const server = await startTestServer(t, { settings: { httpPort: await freePort() } })
  await visit(t, server, { as: null, colorScheme: 'dark' }, async (user) => {
    const { page } = user
    const { keyboard } = page
    const focused = () => page.evaluate(() => document.activeElement.textContent)
    await user.logIn({ name: 'admin', token: 'wrong' })
    await user.sees('Wrong name or password', page.getByRole('alert'))
    await user.logIn(ADMIN)
    await user.sees('No devices yet')

    await keyboard.press('Tab')
    t.equal(await focused(), 'Add device', 'the first stop is in the page, past the menu')
    await keyboard.press('Enter')
    await user.dialog.waitFor()
    await keyboard.type('lamp\n')
    await user.sees('mosquitto_sub', user.dialog)
    const token = await user.dialog.locator('.secret').first().textContent()
    await keyboard.press('Escape')
    await user.lacks(user.dialog, 'Escape closes the dialog')
    t.equal(await focused(), 'Add device', 'and the focus is back where it was')
    await user.sees('0of 1 device online')
    await server.connect({ as: { id: 'lamp', token } })
    await user.sees('lamp', user.card('Online'))

    await server.stop()
    await user.sees('Disconnected from the server', page.getByRole('alert'))
    await user.sees('device online')
    await server.start()
    await server.addDevice('fan')
    await user.sees('0of 2 devices online')
    await user.lacks(page.getByRole('alert'), 'the warning goes')

    const theme = () => page.evaluate(() => getComputedStyle(document.documentElement).colorScheme)
    t.equal(await theme(), 'dark', "the theme is the system's")
    await user.click('Light')
    await user.go('devices/nobody')
    await page.reload()
    await user.sees('There is no device "nobody"')
    t.equal(await theme(), 'light', 'the choice and the login outlast a reload')

    const refreshToken = await page.evaluate(() => localStorage.getItem('signalbox.refreshToken'))
    await user.click('Log out')
    await user.sees('Password or token')
    t.equal((await server.request('POST', '/auth/refresh', { refreshToken })).status, 401)
    await page.goto(`${server.url}/console/#token=${ADMIN.token}`)
    await user.sees('devices online')
    t.notMatch(page.url(), ADMIN.token, "the demo's link logs in, and its token leaves the address")
  })
})

t.test('an admin manages roles, users, schemas, retries, panels and credentials', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const old = await server.addDevice('lamp')
  await visit(t, server, {}, async (user) => {
    await user.go('admin/roles')
    await user.submit('Add role', { Name: 'gardener' })
    await user.submit(
      'JSON',
      { 'Definition (JSON)': '{"commands": {"water": {"allowed": true}}}' },
      'Save',
      user.row('gardener'),
    )
    await user.sees('gardenerwaternone')

    await user.click('Users')
    await user.submit('Add user', { Name: 'ann', Role: choose('gardener') }, 'Add')
    const ann = { token: await user.dialog.locator('.secret').textContent() }
    t.match(await server.ok('GET', '/me', undefined, ann), { name: 'ann', role: { name: 'gardener' } })
    await user.click('Close')
    await user.click('Delete', user.row('ann'))
    await user.lacks(user.row('ann'), 'the user is gone')

    await user.click('Schemas')
    await user.submit('Add schema', { 'Command type': 'reboot' })
    await user.sees('rebootdelay')
    t.equal((await server.request('POST', '/devices/lamp/commands/reboot', {})).status, 400)

    await user.click('Retries')
    await user.submit('Add policy', { 'Command type': 'reboot', Retries: '4' })
    await user.sees('reboot430 s')
    await user.click('Delete')
    await user.sees('No policies')

    await user.click('Panels')
    await user.submit('Add panel', { Title: 'Weather', Address: 'http://127.0.0.1:5173/' })
    await user.sees('Weather', user.page.getByRole('navigation', { name: 'Main' }))

    await user.click('Audit log')
    await user.fill({ Action: 'user' })
    await user.sees('adminuser.deleteann')
    await user.lacks(user.row('panel.create'), 'the filter narrows the log')

    await user.go('devices/lamp/credentials')
    await user.click('New token')
    await user.sees('shown this once')
    const token = await user.main.locator('.secret').first().textContent()
    t.equal((await server.tryConnect({ as: { id: 'lamp', token } })).connack.returnCode, 0)
    t.not((await server.tryConnect({ as: old })).connack.returnCode, 0)
    await user.click('Issue a certificate')
    t.match(await user.main.getByRole('link', { name: 'key.pem' }).getAttribute('href'), 'PRIVATE%20KEY')
    await user.submit('Edit', { Name: 'Porch lamp' })
    await user.sees('Porch lamp', user.main.locator('h1'))
    await server.ok('POST', '/things/lamp/shadow', { state: { reported: { on: true } } })
    await user.click('Delete')
    await user.sees('Its shadows stay', user.dialog)
    await user.field('Delete its shadows too').check()
    await user.click('Delete', user.dialog)
    await user.sees('No devices yet')
    t.equal((await server.request('GET', '/things/lamp/shadow')).status, 404)
  })
})

t.test('editing a role or user changes only what was edited, and adding one replaces none', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const route = '/workspace/roles/home/permissions'
  const fallback = { publish: ['own/%u/#'], subscribe: [], deny: ['own/%u/private'] }
  const { mqtt } = await server.ok('PATCH', route, { mqtt: { publish: ['a/#'], broadFilters: true, fallback } })
  await server.ok('POST', '/users', { name: 'Living Room', role: 'home', mqttOnly: true })
  await server.ok('POST', '/workspace/config/command-schemas', { schemas: [{ type: 'dig', required: ['depth'] }] })
  await visit(t, server, {}, async (user) => {
    const definition = user.field('Definition (JSON)')
    const refuses = async (text) => {
      await user.sees(text, user.dialog.getByRole('alert'))
      await user.page.keyboard.press('Escape')
    }
    await user.go('admin/roles')
    await user.submit('Add role', { Name: 'home' })
    await refuses('There is already a role "home"')
    await user.submit('JSON', { 'Definition (JSON)': '{"mqtt": ["a/#"]}' })
    await refuses('must each be an object')
    await user.click('JSON')
    await definition.fill((await definition.inputValue()).replace('"deny": []', '"deny": ["a/safe"]'))
    await user.click('Save')
    await user.sees('a/safe; as fallback: own/%u/private')
    t.strictSame((await server.ok('GET', route)).mqtt, { ...mqtt, deny: ['a/safe'] })

    await user.click('Schemas')
    await user.submit('Add schema', { 'Command type': 'dig' })
    await refuses('There is already a schema "dig"')

    await user.click('Users')
    await user.submit('Edit', { 'New password': 'plum tree' }, 'Save', user.row('Living Room'))
    await user.sees('Living Roomhomepassword or token, for MQTT only')
    t.equal((await server.tryConnect({ as: { name: 'Living Room', token: 'plum tree' } })).connack.returnCode, 0)

    await user.click('Log out')
    await user.logIn(ADMIN)
    await user.sees('No devices yet')
  })
})

t.test('a viewer is offered no change, and what devices and users wrote stays text', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const sign = await server.addDevice({ id: 'sign', name: HOSTILE, dialect: 'neo' })
  const device = await server.connect({ as: sign, clientId: HOSTILE })
  const reported = {
    [HOSTILE]: HOSTILE,
    ['long'.repeat(40)]: 'x'.repeat(500),
    display: { open: true, say: HOSTILE, color: 'url(/x)' },
  }
  await device.publish('$aws/things/sign/shadow/update', { state: { reported: { ...reported, pins: { led: true } } } })
  const availableOperations = [{ module: 'gpio', subCommand: 'write', choices: { pin: ['led'] } }, { module: {} }]
  await device.publish('dt/neo/operations/sign/res', { availableOperations })
  const command = { deviceId: 'sign', type: 'print', payload: { data: HOSTILE } }
  const { commandId } = await server.ok('POST', '/devices/sign/commands/print', command.payload)
  const { scheduleId } = await server.ok('POST', '/schedules', {
    name: HOSTILE,
    schedule: { cron: '0 0 * * *' },
    command,
  })
  await server.ok('POST', '/reactions', { name: HOSTILE, when: { topic: 'in' }, command })
  await (await server.connect()).publish('notes', HOSTILE, { retain: true })

  const viewport = { width: 360, height: 740 }
  await visit(t, server, { as: await server.addUser('vera', 'viewer'), viewport }, async (user) => {
    const pages = ['', 'devices', 'devices/sign', 'devices/sign/shadows', 'reactions', 'schedules']
    for (const steps of [...pages, `commands/${commandId}`, `schedules/${scheduleId}`]) {
      await user.go(steps)
      await user.sees(HOSTILE, user.main.locator('.card'))
      t.equal(await user.main.locator('img, b').count(), 0, `no markup on /${steps}`)
      t.same(await user.buttons(), [], 'no button that changes anything')
      t.equal(await user.page.evaluate(() => document.documentElement.scrollWidth), viewport.width, 'it fits a phone')
    }
    await user.go('admin/users')
    await user.sees('There is no such page')
    await user.go('topics')
    await user.topic('notes').click()
    await user.sees(HOSTILE, user.main.locator('pre'))
    t.same([await user.buttons(), await user.main.locator('img, b').count()], [['Pause'], 0])
    await user.go('clients')
    await user.sees(HOSTILE, user.row('sign'))
    t.equal(await user.main.locator('.tabs, img, b').count(), 0, "no markup, and none of the admin's tabs")
    await user.click(HOSTILE)
    await user.sees('MQTT 3.1.1, over plain TCP')
    t.same(await user.buttons(), [])

    const refused = user.page.waitForEvent('console', (line) => /Content.Security.Policy/i.test(line.text()))
    const ran = await user.page.evaluate(() => {
      document.body.append(Object.assign(document.createElement('script'), { textContent: 'window.ran = true' }))
      return window.ran === true
    })
    await refused
    t.same([ran, user.faults.splice(0).length], [false, 1], 'the policy stops a script, and these tests notice')
  })
})

t.test('a narrow role sees only its own devices, commands and topics', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const bed = await server.connect({ as: await server.addDevice({ id: 'bed', dialect: 'neo', groups: ['garden'] }) })
  await server.addDevice('safe')
  await bed.publish('dt/neo/operations/bed/res', { availableOperations: [{ module: 'water' }, { module: 'drain' }] })
  await server.ok('PATCH', '/workspace/roles/gardener/permissions', {
    commands: { water: { allowed: true, deviceGroups: ['garden'] } },
    mqtt: { publish: ['garden/#'], subscribe: ['garden/#'] },
  })
  await visit(t, server, { as: await server.addUser('ann', 'gardener') }, async (user) => {
    await user.sees('1of 1 device online')
    await user.go('devices')
    await user.sees('garden', user.row('bed'))
    t.equal(await user.row('safe').count(), 0)
    await user.click('bed')
    await user.sees('Operations')
    t.same(await user.buttons(), ['Send command', 'water', 'Later…'])
    t.same(await user.main.locator('.tabs a').allTextContents(), ['Overview', 'Commands', 'Schedules', 'Alerts'])

    await user.go('topics')
    await user.sees('Nothing is retained here')
    await user.submit('Publish', { Topic: 'safe/door', Message: 'open' }, 'Publish')
    await user.sees('Your role may not publish to this topic', user.dialog)
    await user.fill({ Topic: 'garden/gate' })
    await user.click('Publish', user.dialog)
    await user.sees('open', user.topic('garden/gate'))
    await user.fill({ 'Listen to': '#' })
    await user.page.keyboard.press('Enter')
    await user.sees('Your role may not subscribe')

    await server.ok('DELETE', '/users/ann')
    await user.sees('Password or token')
  })
})
