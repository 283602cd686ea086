import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import t from 'tap'
import { until } from '../router/commands/bench.js'
import { scratchFolder } from '../support/folders.js'
import { startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, stepsOf, visit } from './browser.js'

closeBrowserAfter(t)

const server = await startTestServer(t)
const get = (path) => server.ok('GET', path)
const NIGHTLY = { cron: '0 22 * * *' }
const LONG = '89490200001234567891'

await server.addDevice({ id: 'pump', groups: ['cellar'] })
const rule = { allowed: true, requireApproval: true }
const mqtt = { subscribe: ['soil'] }
await server.ok('PATCH', '/workspace/roles/trainee/permissions', { commands: { water: rule }, mqtt })
const tom = await server.addUser('tom', 'trainee')
const water = { deviceIds: ['pump'], type: 'water' }
const { scheduleId } = await server.ok('POST', '/schedules', { schedule: NIGHTLY, command: water }, tom)
const { reactionId } = await server.ok(
  'POST',
  '/reactions',
  { name: 'Dry', when: { topic: 'soil' }, command: water },
  tom,
)

t.test('forms save what they show, and lose nothing', IN_BROWSER, async (t) =>
  visit(t, server, { as: await server.addUser('ann', 'admin') }, async (user) => {
    const { page } = user
    const step = stepsOf(t, user)
    const save = () => user.click('Save', user.dialog)
    const closes = () => user.lacks(user.dialog, 'the form closes')
    const refuses = (text) => user.sees(text, user.dialog.getByRole('alert').last())

    for (const route of [`schedules/${scheduleId}`, `reactions/${reactionId}`]) {
      await step("a colleague's automation stays theirs, unless a real change is agreed to", route, async (t) => {
        await user.submit('Edit', { Name: 'Renamed' })
        await closes()
        t.match(await get(`/${route}`), { name: 'Renamed', createdBy: 'tom' })
        const change = () => user.submit('Edit', { 'Payload (JSON)': '{"litres": 2}' })
        await user.isAsked(/tom set this up.*with your rights/, false, change)
        await refuses('Nothing was saved')
        t.equal((await get(`/${route}`)).createdBy, 'tom')
        await user.isAsked(/becomes yours/, true, save)
        await closes()
        t.hasStrict(await get(`/${route}`), { createdBy: 'ann', command: { ...water, payload: { litres: 2 } } })
      })
    }

    await step('a second try after a lost reply schedules, runs and reacts once', 'devices/pump', async (t) => {
      await user.loseReplyTo('/schedules')
      await user.submit('Send command', { Type: 'flush', 'Run later, at': '2027-03-02T09:00' }, 'Schedule')
      await refuses('The server cannot be reached')
      await user.click('Schedule', user.dialog)
      await user.sees('flush is scheduled', user.toast)
      const made = (await get('/schedules')).filter(({ type }) => type === 'flush')
      t.equal(made.length, 1)

      await user.go(`schedules/${made[0].scheduleId}`)
      await user.loseReplyTo(`/schedules/${made[0].scheduleId}/run`)
      await user.click('Run now')
      await user.sees('Trying again will not do it twice', user.toast)
      for (const count of [1, 2]) {
        await page.locator('[aria-busy=true]').waitFor({ state: 'detached' })
        await Promise.all([page.waitForResponse(/\/run$/), user.click('Run now')])
        t.equal((await get('/commands?type=flush')).length, count)
      }

      await user.go('reactions')
      await user.loseReplyTo('/reactions')
      await user.submit('Add reaction', { Name: 'Twice', 'Topic filter': 'a', 'Command type': 'flush' })
      await refuses('The server cannot be reached')
      await save()
      await closes()
      t.equal((await get('/reactions')).filter(({ name }) => name === 'Twice').length, 1)
    })

    await step('a corrected file is read again, and its tokens outlast Escape and Back', 'clients', async (t) => {
      const file = join(scratchFolder(), 'devices.csv')
      const give = async (text) => {
        writeFileSync(file, text)
        await user.field('File').setInputFiles(file)
      }
      await user.click('Devices')
      await user.click('Import')
      await give('id\npump\n')
      await refuses('Row 2')
      await give('id\nvalve\n')
      await user.sees('Ready to add 1 device: valve', user.dialog)
      await user.click('Add them')
      await user.sees('Save their new tokens', user.dialog)
      for (let count = 0; count < 3; count++) await page.keyboard.press('Escape')
      await page.goBack()
      await user.isAsked(/tokens have not been saved/, false, () => user.click('Close'))
      const [download] = await Promise.all([page.waitForEvent('download'), user.click('Save the tokens')])
      t.equal(download.suggestedFilename(), 'device-tokens.json')
      await page.keyboard.press('Escape')
      await closes()

      await user.go('devices')
      await user.submit('Add device', { Id: 'fan' }, 'Add')
      await user.sees('shown this once', user.dialog)
      await user.isAsked(/cannot be shown again/, false, () => page.keyboard.press('Escape'))
      await user.sees('shown this once', user.dialog)
      await user.click('Close')
    })

    await step('a payload outlasts the choice of a type, and its numbers are exact', 'devices/pump', async (t) => {
      const properties = { level: { type: 'number' }, mode: { enum: ['eco', 'full'] } }
      await server.ok('POST', '/workspace/config/command-schemas', { schemas: [{ type: 'config', properties }] })
      const typed = (label) => user.field(label, user.dialog).inputValue()
      await user.click('Send command')
      await user.fill({ 'Payload (JSON)': '{"level": 3, "mode": "eco"}', Type: 'config' }, user.dialog)
      t.strictSame([await typed('level'), await typed('mode')], ['3', '"eco"'])
      await user.field('level').clear()
      await user.field('level').pressSequentially('30,5')
      t.strictSame(await user.field('level').evaluate((input) => [input.value, input.validity.valid]), ['30,5', false])
      await user.fill({ level: '4', Type: 'configure' }, user.dialog)
      t.strictSame(JSON.parse(await typed('Payload (JSON)')), { level: 4, mode: 'eco' })

      await user.fill(
        { 'Payload (JSON)': `{"iccid": ${LONG}}`, Type: 'config', 'Expires after (s)': '90' },
        user.dialog,
      )
      await user.click('Send now')
      await refuses(`${LONG} has too many digits`)
      await user.fill({ 'Payload (JSON)': `{"iccid": "${LONG}"}` })
      await user.click('Send now')
      await closes()
      t.hasStrict((await get('/commands?type=config'))[0], { payload: { iccid: LONG }, options: { expireAfter: 90 } })
    })

    await step('a message keeps its digits, and what was typed outlasts another action', 'schedules', async (t) => {
      const watcher = await server.watch('sim')
      const message = { Action: choose('publish'), 'Publish to': 'sim', Message: `{"iccid": ${LONG}}` }
      await user.click('Add schedule')
      await user.fill({ Name: 'Sim', Time: '2027-03-05T10:00', ...message })
      await user.fill({ Action: choose('command') })
      await user.fill({ Action: choose('publish') })
      await save()
      await user.click('Sim')
      await user.click('Run now')
      t.equal((await watcher.take()).text, message.Message)
    })

    await step('a schedule whose time has seconds can be renamed', 'schedules', async (t) => {
      const schedule = { time: '2027-03-05 10:00:30' }
      await server.ok('POST', '/schedules', { name: 'Precise', schedule, publish: { topic: 'a', payload: 1 } })
      await user.click('Precise')
      await user.submit('Edit', { Name: 'Exact' })
      await closes()
      t.hasStrict((await get('/schedules'))[0], {
        name: 'Exact',
        nextRunAt: '2027-03-05T10:00:30.000Z',
        publish: { payload: 1 },
      })
    })

    await step('a reaction that could never fire is refused, and an empty group is told of', 'reactions', async () => {
      const base = {
        Name: 'Hot',
        'Topic filter': 'heat',
        'When the field': 'c',
        'the value': '30',
        'Command type': 'a',
      }
      await user.click('Add reaction')
      for (const [slip, cause] of [
        [{ 'the value': '30,5' }, 'like 30.5'],
        [{ 'the value': '' }, 'Give the value'],
        [{ 'When the field': '' }, 'Name the field'],
        [{ 'Topic filter': 'heat ' }, 'ends with a space'],
      ]) {
        await user.fill({ ...base, ...slip })
        await save()
        await refuses(cause)
      }
      await user.fill({ ...base, 'Send to': choose('group'), Group: 'cellar' })
      await user.sees('It has 1 device', user.dialog)
      await user.fill({ Group: 'celar' })
      await user.sees('No device is in this group', user.dialog)
      await save()
      await user.sees('No device is in the group "celar"', user.row('Hot'))
    })

    await step('adding a policy replaces none, and editing one invents no wait', 'admin/retries', async (t) => {
      const policies = { policies: [{ type: 'flash', maxRetries: 5 }], defaultPolicy: { maxRetries: 1 } }
      await server.ok('PATCH', '/workspace/config/command-retry', policies)
      await page.reload()
      await user.submit('Add policy', { 'Command type': 'flash' })
      await refuses('already a policy for "flash"')
      await user.fill({ 'Command type': '' })
      await save()
      await refuses('already a default policy')
      await user.click('Close')
      t.strictSame(await get('/workspace/config/command-retry'), policies)
      await user.submit('Edit', { Retries: '6' }, 'Save', user.row('flash'))
      await user.sees('flash60 s')
    })

    await step("the later of two editors keeps the other's change, or is asked", 'devices/pump', async (t) => {
      await user.click('Edit')
      await server.ok('PATCH', '/devices/pump', { groups: ['roof'], signCommands: true })
      await user.sees('roof', user.main.locator('.note'))
      await user.fill({ Name: 'Pump' })
      await save()
      await closes()
      t.hasStrict(await get('/devices/pump'), { name: 'Pump', groups: ['roof'], signCommands: true })
      await user.click('Edit')
      await server.ok('PATCH', '/devices/pump', { name: 'Theirs' })
      await user.fill({ Name: 'Mine' })
      await user.isAsked(/Someone else has changed “name”/, false, save)
      t.equal((await get('/devices/pump')).name, 'Theirs')
      await user.click('Close')

      await server.addUser('bo', 'admin')
      await user.go('admin/users')
      await user.click('Edit', user.row('bo'))
      await server.ok('PATCH', '/users/bo', { role: 'viewer' })
      await user.fill({ 'New password': 'plum tree' })
      await save()
      await closes()
      t.hasStrict(await get('/users/bo'), { role: 'viewer', hasPassword: true })

      const role = '/workspace/roles/trainee/permissions'
      await user.click('Roles')
      await user.click('Edit', user.row('trainee'))
      await server.ok('PATCH', role, { commands: { water: null } })
      await user.fill({ 'May subscribe to': 'rain' })
      await save()
      await closes()
      const { commands, mqtt } = await get(role)
      t.strictSame([commands, mqtt.subscribe], [{}, ['rain']])
    })

    await step("saving a bridge keeps its address's hidden query", 'bridges', async (t) => {
      const url = `ws://127.0.0.1:${server.ports.http}/nothing?key=secret`
      await server.ok('POST', '/bridges', { name: 'cloud', url, topics: [{ filter: 'a', direction: 'out' }] })
      const [request] = await Promise.all([
        page.waitForRequest((each) => each.method() === 'PATCH'),
        user.submit('Edit', { Username: 'site' }),
      ])
      t.strictSame(request.postDataJSON(), { username: 'site' })
      await closes()
      await server.ok('DELETE', '/bridges/cloud')
    })

    await step(
      'an edit goes to the shadow that is shown, after a named one is deleted',
      'devices/pump/shadows',
      async (t) => {
        await server.ok('POST', '/things/pump/shadow?name=extra', { state: { desired: { hue: 7 } } })
        await user.fill({ Shadow: choose('extra') })
        await user.sees('"hue": 7', user.card('Desired'))
        await server.ok('DELETE', '/things/pump/shadow?name=extra')
        await user.sees('does not exist')
        await user.sees('extra (deleted)', user.field('Shadow'))
        await user.fill({ Shadow: choose('') })
        await user.submit('Edit desired', { 'The desired state': '{"on": true}' })
        await closes()
        t.strictSame((await get('/things/pump/shadow')).state.desired, { on: true })
        t.equal((await server.request('GET', '/things/pump/shadow?name=extra')).status, 404)
      },
    )

    await step(
      'a webhook that was given up is called again once it is saved, even unchanged',
      'reactions',
      async (t) => {
        const receiver = createServer((_request, response) => response.writeHead(410).end())
        await once(receiver.listen(0, '127.0.0.1'), 'listening')
        t.teardown(() => receiver.close().closeAllConnections())
        const webhook = { url: `http://127.0.0.1:${receiver.address().port}/` }
        const made = await server.ok('POST', '/reactions', { name: 'Gone', when: { topic: 'bell' }, webhook })
        const read = () => get(`/reactions/${made.reactionId}`)
        await (await server.connect()).publish('bell', '1')
        await until(read, ({ trouble }) => trouble?.code === 'webhook_gone')
        await user.go(`reactions/${made.reactionId}`)
        await user.submit('Edit', {})
        await closes()
        const { trouble, createdBy } = await read()
        t.not(trouble?.code, 'webhook_gone')
        t.equal(createdBy, 'admin')
      },
    )

    await step('a new token of your own can be read, and you stay logged in', 'admin/users', async (t) => {
      const login = () => page.evaluate(() => localStorage.getItem('signalbox.refreshToken'))
      const old = await login()
      await user.click('New token', user.row('ann'))
      await until(login, (now) => now !== old)
      await server.addDevice('proof')
      await user.go('devices')
      await user.sees('proof')
      const token = await user.dialog.locator('.secret').textContent()
      t.match(await server.ok('GET', '/me', undefined, { token }), { name: 'ann' })
    })
  }),
)
