import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import t from 'tap'
import { SECOND } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { closeBrowserAfter, IN_BROWSER, simulate, visit } from './browser.js'

closeBrowserAfter(t)

/** Serves the example panel on an origin of its own. */
async function serveExample(t) {
  const site = createServer(({ url }, response) => {
    const [file, type] = url === '/panel.js' ? ['panel.js', 'text/javascript'] : ['index.html', 'text/html']
    response.setHeader('content-type', type).end(readFileSync(new URL(`../../examples/panel/${file}`, import.meta.url)))
  })
  await once(site.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => site.close())
  return `http://127.0.0.1:${site.address().port}`
}

function inside({ page }) {
  return page.frameLocator('iframe.panel').locator('body')
}

function expansion(entityType, entityToExpand, more) {
  return { name: 'HANDLE_EXPAND_ITEM', payload: { action: { entityType, entityToExpand, ...more } } }
}

function tell(body, message) {
  return body.evaluate((_, message) => parent.postMessage(message, '*'), message)
}

t.test('a panel trades its token, reads the API, is told of its entity and expands others', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const url = await serveExample(t)
  await simulate(t, server, { id: 'monitor', dialect: 'biot' })
  const device = await server.ok('GET', '/devices/monitor')
  const command = await server.ok('POST', '/devices/monitor/commands/calibrate?wait=15', {})
  const acknowledgements = await server.watch('$aws/things/monitor/shadow/name/pulse/update')
  const session = await server.ok('POST', '/devices/monitor/sessions/pulse', {})
  await acknowledgements.take()
  await server.clock.advance(SECOND)
  for (const placement of ['main', 'device', 'command', 'usage-session'])
    await server.ok('POST', '/panels', { title: `My ${placement}`, url, placement })

  await visit(t, server, { otherOrigins: [url] }, async (user) => {
    const panel = inside(user)
    const currentTab = user.main.locator('.tabs [aria-current]')
    const shownRange = () => Promise.all(['Show', 'Range'].map((label) => user.field(label).inputValue()))
    const backToPanel = async () => {
      await user.click('Back')
      await user.sees('monitor online', panel)
    }
    await user.click('My main')
    await user.sees(/given no entity.*monitor online/s, panel)

    await user.click('monitor', panel)
    await user.sees('Overview', currentTab)
    await user.click('My device')
    await user.sees('Shown for the device monitor', panel)
    // The console would hear of a change by itself too, but hands the entity over again only when asked.
    await server.ok('PATCH', '/devices/monitor', { name: 'Ward 3' })
    await panel.evaluate(() => addEventListener('message', ({ data }) => Object.assign(window, { heard: data })))
    await user.sees('Ward 3')
    await user.click('Reload the entity', panel)
    const frame = user.page.frames().at(-1)
    const heard = await (await frame.waitForFunction(() => window.heard)).jsonValue()
    t.match(heard, {
      name: 'ENTITY_DATA',
      payload: { entityType: 'device', entity: { id: 'monitor', name: 'Ward 3' } },
    })

    await tell(panel, expansion('command', command))
    await user.click('My command')
    await user.sees(`Shown for the command ${command.commandId}`, panel)
    const live = { measurementOption: 'LIVE', graphRange: { startDate: null, view: '5m' } }
    await tell(
      panel,
      expansion('usage-session', session, { selectedTabKey: 'measurements', selectedTabAdditionalProps: live }),
    )
    await user.sees('heartRate')
    t.same(await shownRange(), ['LIVE', '5m'])
    await user.click('My usage-session')
    await user.sees(`Shown for the usage-session ${session.sessionId}`, panel)

    for (const [startDate, shown] of [
      ['2027-03-01T11:30:00Z', 'heartRate'],
      ['2027-03-01T10:30:00Z', 'No measurements'],
    ]) {
      const history = { measurementOption: 'HISTORY', graphRange: { startDate, view: '1h' } }
      await tell(
        panel,
        expansion('device', device, { selectedTabKey: 'measurements', selectedTabAdditionalProps: history }),
      )
      await user.sees(shown)
      t.same(await shownRange(), ['HISTORY', '1h'])
      t.equal(await user.field('From').inputValue(), startDate.slice(0, 16))
      await backToPanel()
    }

    await tell(panel, expansion('patient', { _id: 'p1', _name: { firstName: '<b>Ada</b>' } }))
    await user.sees('patient_idp1_name.firstName<b>Ada</b>')
    for (const tab of ['My usage-session', 'My command', 'My device']) {
      await user.click('Back')
      await user.sees(tab, currentTab)
    }
    await backToPanel()
    await user.sees('My main', user.main.locator('h1'))
  })
})

t.test('messages from another origin or another window are ignored', IN_BROWSER, async (t) => {
  const server = await startTestServer(t)
  const [url, elsewhere] = [await serveExample(t), await serveExample(t)]
  await server.addDevice('lamp')
  await server.ok('POST', '/panels', { title: 'Mine', url, placement: 'main' })

  await visit(t, server, { otherOrigins: [url, elsewhere] }, async (user) => {
    const { page } = user
    await user.click('Mine')
    await user.sees('lamp offline', inside(user))
    const address = page.url()
    const frame = page.frames().at(-1)
    // Added after the console's own listener, so what this has heard, the console has too.
    await page.evaluate(() => {
      window.heard = []
      addEventListener('message', ({ data }) => window.heard.push(data?.name))
    })
    const hasHeard = (count) => page.waitForFunction((count) => window.heard.length >= count, count)
    const action = expansion('device', { id: 'lamp' })

    for (const nonsense of [null, 'text', { name: 'HANDLE_EXPAND_ITEM' }, expansion('device', 7)])
      await tell(inside(user), nonsense)
    await hasHeard(4)
    t.equal(page.url(), address, 'nonsense from the panel itself does nothing')

    await frame.evaluate(() => document.body.append(Object.assign(document.createElement('iframe'), { srcdoc: 'x' })))
    const nested = inside(user).frameLocator('iframe').locator('body')
    await nested.evaluate((_, action) => top.postMessage(action, '*'), action)
    await hasHeard(5)
    t.equal(page.url(), address, 'nor does a message from another window of the right origin')

    await frame.goto(elsewhere)
    await tell(inside(user), action)
    await hasHeard(7)
    t.same((await page.evaluate(() => window.heard)).slice(5), ['ON_IFRAME_LOADED', 'HANDLE_EXPAND_ITEM'])
    t.equal(page.url(), address, 'nor one from the frame, once it shows another origin')

    await frame.goto(url)
    await user.sees('lamp offline', inside(user))
    t.equal((await server.ok('GET', '/audit?action=panel.token')).length, 2, 'only the registered origin got tokens')
  })
})
