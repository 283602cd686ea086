import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer } from 'node:http'
import t from 'tap'
import { MINUTE, SECOND } from '../../dist/common/clock.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, visit } from './browser.js'

closeBrowserAfter(t)

// The browser asks for times by its own clock.
const server = await startTestServer(t, { now: Date.now() - 10 * MINUTE })

async function saved({ page }, press) {
  const [download] = await Promise.all([page.waitForEvent('download'), press()])
  return readFile(await download.path(), 'utf8')
}

t.test('an admin sees what the fleet does, and connects more of it', IN_BROWSER, (t) =>
  visit(t, server, {}, async (user) => {
    const { page } = user
    const { keyboard } = page
    const step = (name, body) => t.test(name, (t) => body(Object.assign(user, { t }).t))

    await step('the tree opens filled, follows changes, and clears a retained branch', async (t) => {
      const hub = await server.connect()
      const retain = (topic, payload) => hub.publish(topic, payload, { retain: true })
      await Promise.all(Array.from({ length: 500 }, (_, at) => retain(`meters/${at + 1}`, String(at))))
      await retain('home/hall', { heat: 20, mode: 'eco', old: true })
      await retain('home/hall/bytes', Buffer.from([0xff, 0]))
      await retain('homework', 'stays')
      await user.go('topics')
      await user.sees('500 topics', user.topic('meters'))
      await user.sees('retainedff 00', user.topic('bytes'))

      await page.getByRole('tree').press('Home')
      await user.sees('retained', user.card('home/hall'))
      t.notMatch(await user.card('home/hall').textContent(), 'seen', 'a stored message is not counted as a new one')
      await hub.publish('home/hall', { heat: 21.5, mode: 'eco' })
      await user.sees('1 message seen')
      const texts = (selector) => user.main.locator(selector).allTextContents()
      t.same([await texts('ins'), await texts('del')], [['21.5'], ['20', 'true']])
      await page.getByRole('img', { name: 'heat over time' }).waitFor()
      await retain('home/new', '1')
      await user.sees('retained', user.topic('new'))
      await retain('home/new', '')
      await user.lacks(user.topic('new').locator('.tag'), 'an empty message takes the mark away')

      await user.topic('meters').click()
      for (const key of ['ArrowRight', 'ArrowDown']) await keyboard.press(key)
      await user.sees('1', user.card('meters/2'))
      await keyboard.press('End')
      await user.sees('499', user.topic('500'))
      t.ok((await page.getByRole('treeitem').count()) < 60, 'only the rows in sight are drawn')
      await user.topic('500').click()
      await keyboard.press('ArrowLeft')
      await user.click('Clear retained', user.card('meters/#'))
      await user.sees('Cleared 500 retained messages', user.toast)
      await user.lacks(user.topic('meters'), 'the branch is gone')
      const left = (await server.ok('GET', '/retained')).map(({ topic }) => topic)
      t.same(left, ['home/hall', 'home/hall/bytes', 'homework'])

      await keyboard.press('/')
      await keyboard.type('STAYS')
      await user.lacks(user.topic('bytes'), 'the search narrows the tree')
      await user.sees('stays', user.topic('homework'))
      await hub.publish('home/hall', 'stays too')
      await user.sees('stays too', user.topic('home/hall'))
      await hub.publish('home/hall', 'goes')
      await user.lacks(user.topic('home/hall'), 'the search follows the values')
    })

    await step(
      "a device's numbers are plotted with its commands and outages, and the overview has traffic",
      async (t) => {
        const meter = await server.addDevice('meter')
        const report = async (volts) => {
          const client = await server.connect({ as: meter, clientId: 'meter' })
          await client.publish('default/devices/meter/telemetry', { volts, '<b>on</b>': true })
          await server.clock.advance(MINUTE)
          return client
        }
        const events = await server.watch('$aws/events/presence/disconnected/meter')
        ;(await report(230)).socket.destroy()
        await events.take()
        await server.ok('POST', '/devices/meter/commands/reset', { options: { expireAfter: 30 } })
        await server.clock.advance(3 * MINUTE)
        await report(231.5)

        await user.go('devices/meter')
        await user.sees('volts 231.5', user.card('Telemetry'))
        await user.sees('<b>on</b> 1', user.card('Telemetry'))
        const marker = page.getByRole('link', { name: 'reset expired' })
        const outage = page.getByRole('img', { name: /^Offline from .* to / })
        const plot = page.getByRole('img', { name: 'volts over time' }).locator('.u-over')
        const [dot, span, area, lane] = await Promise.all(
          [marker, outage, plot, page.locator('.events')].map((each) => each.boundingBox()),
        )
        t.ok(Math.abs(dot.x + dot.width / 2 - span.x) < 2, 'the command is where the outage begins')
        t.same([lane.x, lane.width], [area.x, area.width], "and both are on the plot's time axis")
        await plot.hover({ position: { x: 1, y: 10 } })
        await user.sees('volts 230', user.card('Telemetry'))
        t.match(await saved(user, () => user.click('Save CSV')), /volts,230,.*volts,231.5,/s)
        await page.mouse.down()
        await plot.hover({ position: { x: area.width / 2, y: 10 } })
        await page.mouse.up()
        await user.click('Back to now')
        await user.lacks(page.getByRole('button', { name: 'Back to now' }), 'a drag zooms in, and a button goes back')
        await marker.click()
        await user.sees('expired', user.card('Timeline'))

        await user.go('')
        for (const name of ['Messages', 'Connections'])
          await page.getByRole('img', { name: `${name} over time` }).waitFor()
      },
    )

    await step('a refused login is explained, and a client is found, disconnected and ended', async (t) => {
      const lamp = await server.addDevice('lamp')
      await server.tryConnect({ as: { id: 'lamp', token: 'wrong' } })
      const [{ cause, fix }] = await server.ok('GET', '/refused-logins')
      await user.go('')
      await user.click('See why')
      await user.sees(cause + fix, user.row('lamp'))
      await user.go('devices/lamp')
      await user.sees(fix, user.main.locator('.notice'))

      const filter = 'default/devices/lamp/commands/#'
      const client = await server.watch(filter, { as: lamp, clientId: 'porch', clean: false, qos: 1 })
      await user.go('clients')
      await user.fill({ Search: 'LAMP' })
      await user.lacks(user.row('admin').first(), 'the search narrows the list')
      await user.click('porch')
      await user.sees(`${filter}1`, user.card('Subscriptions'))
      await user.click('Disconnect')
      await client.closed
      await user.sees('away', user.main.locator('.badge'))
      await (await server.connect()).publish('default/devices/lamp/commands/x', 'waits')
      await user.sees('Queued1 message')
      await user.click('End session')
      await user.sees('has ended', user.toast)
      t.equal((await server.request('GET', '/clients/porch')).status, 404)
    })

    await step('an expired command is reported by a webhook, whose deliveries are listed', async (t) => {
      const calls = []
      const receiver = createServer((request, response) =>
        response.writeHead(calls.push(request.headers) > 1 ? 204 : 503).end(),
      )
      await once(receiver.listen(0, '127.0.0.1'), 'listening')
      t.teardown(() => receiver.close().closeAllConnections())
      const hook = {
        Action: choose('webhook'),
        URL: `http://127.0.0.1:${receiver.address().port}/in`,
        Headers: 'X-Key: a:b',
      }
      await user.go('reactions')
      await user.submit('Add reaction', { Name: 'Tell', 'Topic filter': '$signalbox/commands/+/expired', ...hook })
      await user.sees('whsec_', user.dialog)
      await user.click('Close')
      await server.ok('POST', '/devices/lamp/commands/on', { options: { expireAfter: 1 } })
      await server.clock.advance(2 * SECOND)
      await user.sees(/answered 503.*failing/, user.row('Tell'))
      await user.click('Tell')
      await user.submit('Edit', { 'Cooldown (s)': '5' })
      await user.sees('5 s for each topic')
      await server.clock.advance(MINUTE)
      await user.sees(/2deliveredHTTP 204.*503/, user.card('Deliveries'))
      await user.lacks(user.main.getByText('failing'), 'a success clears the mark')
      t.same(
        calls.map((headers) => headers['x-key']),
        ['a:b', 'a:b'],
        'the edit has kept the header',
      )
    })

    await step('devices are imported, and templates and access keys are made', async (t) => {
      const give = (text) =>
        user.field('File').setInputFiles({ name: 'a.csv', mimeType: 'text/csv', buffer: Buffer.from(text, 'utf16le') })
      await user.go('devices')
      await user.click('Import')
      await give('\ufeffid;name\r\nlamp;Twice\r\n')
      await user.sees('Row 2', user.dialog.getByRole('alert'))
      await give('\ufeffid;name\r\n007;Tür\r\n')
      await user.sees('Ready to add 1 device: 007', user.dialog)
      t.equal((await server.request('GET', '/devices/007')).status, 404, 'nothing is added by the check')
      await user.click('Add them')
      const [made] = JSON.parse(await saved(user, () => user.click('Save the tokens')))
      t.equal((await server.tryConnect({ as: made })).connack.returnCode, 0)
      await user.click('Close')
      await user.sees('Tür')

      await user.click('Provisioning')
      await user.submit('Add template', { Name: 'line', Groups: 'new' }, 'Add')
      t.match(await user.dialog.getByRole('link', { name: 'key.pem' }).getAttribute('href'), 'PRIVATE%20KEY')
      await user.click('Close')
      await user.sees('aws · new0 of 10,000', user.row('line'))
      await user.click('Delete')
      await user.sees('No templates')

      await user.go('admin/users')
      await user.submit('Access keys', {}, 'Add key')
      await user.sees('AWS_SECRET_ACCESS_KEY=', user.dialog)
      const [{ accessKeyId }] = await server.ok('GET', '/users/admin/access-keys')
      await user.sees(accessKeyId, user.dialog.locator('td'))
      await user.click('Delete', user.dialog)
      await user.sees('No access keys', user.dialog)
      await user.click('Close')
    })

    await step('a bridge is added, and an edit keeps its password', async (t) => {
      const other = await startTestServer(t)
      const there = await other.watch('#')
      const login = { Address: `mqtt://127.0.0.1:${other.ports.mqtt}`, Username: 'admin', Password: ADMIN.token }
      await user.go('bridges')
      await user.submit('Add bridge', { Name: 'cloud', ...login, 'Topic filter': 'up/#' })
      await user.sees('sends up/#')
      await user.submit('Edit', { 'Prefix there': 'site/' })
      await user.sees('there site/up/#')
      await (await server.connect()).publish('up/a', 'hello')
      t.equal((await there.take('site/up/a')).text, 'hello')
      await user.click('Delete')
      await user.sees('No bridges')
    })

    await step('a single server is its own leader', async () => {
      await user.click('Nodes')
      await user.sees(server.url, user.row('leader'))
    })

    await step('the set-up is saved as a file', async (t) => {
      await user.go('admin')
      t.equal(await saved(user, () => user.click('Export set-up')), await server.ok('GET', '/setup'))
    })
  }),
)
