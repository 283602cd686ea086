import t from 'tap'
import { HOUR, MINUTE } from '../../dist/common/clock.js'
import { answer, startBench } from '../router/commands/bench.js'
import { choose, closeBrowserAfter, IN_BROWSER, stepsOf, visit } from './browser.js'

closeBrowserAfter(t)

// The browser asks for times by its own clock.
const bench = await startBench(t, { now: Date.now() - 10 * MINUTE })
const { server } = bench
const get = (path) => server.ok('GET', path)

/** Runs in the page: the contrast of a badge in each tone, on a card and on the page itself. */
function badgeContrasts() {
  const canvas = document.createElement('canvas').getContext('2d', { willReadFrequently: true })
  const luminance = (...layers) => {
    for (const layer of layers) Object.assign(canvas, { fillStyle: layer }).fillRect(0, 0, 1, 1)
    const linear = (part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4)
    const [red, green, blue] = [...canvas.getImageData(0, 0, 1, 1).data].map((part) => linear(part / 255))
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05
  }
  return [document.body, document.querySelector('.card')].flatMap((ground) =>
    ['good', 'bad', 'warn', 'busy', 'quiet'].map((tone) => {
      const badge = ground.appendChild(Object.assign(document.createElement('span'), { className: `badge ${tone}` }))
      const { color, backgroundColor } = getComputedStyle(badge)
      const [text, back] = [luminance(color), luminance(getComputedStyle(ground).backgroundColor, backgroundColor)]
      badge.remove()
      return Math.max(text / back, back / text)
    }),
  )
}

t.test('pages tell what is so', IN_BROWSER, (t) =>
  visit(t, server, { timezoneId: 'Europe/Berlin' }, async (user) => {
    const { page } = user
    const step = stepsOf(t, user)

    await step('clearing takes the one message or the branch, by the count of the server', 'topics', async (t) => {
      const hub = await server.connect()
      const plant = ['a/temp', 'b/temp', 'a/flow', 'b/flow', 'state'].map((rest) => `plant/${rest}`)
      for (const topic of ['z/lamp', 'z/lamp/availability', 'z/fan', ...plant])
        await hub.publish(topic, '1', { retain: true })
      const left = async (filter) => (await get(`/retained?filter=${filter}/%23`)).map(({ topic }) => topic)
      await user.topic('lamp').click()
      await user.isAsked('the one retained message at z/lamp?', true, () => user.click('Clear retained'))
      await user.sees('Cleared 1 retained message', user.toast)
      t.strictSame(await left('z'), ['z/fan', 'z/lamp/availability'])
      await user.sees('retained', page.getByRole('treeitem').filter({ hasText: 'availability' }))

      await user.go(`topics?filter=${encodeURIComponent('plant/+/temp')}`)
      await user.sees('2 topics', user.topic('plant'))
      await user.topic('plant').click()
      await user.isAsked('5 retained messages at plant/#?', false, () => user.click('Clear the whole branch'))
      await user.isAsked('2 retained messages at plant/+/temp?', true, () => user.click('Clear retained'))
      await user.sees('Cleared 2 retained messages', user.toast)
      t.strictSame(await left('plant'), ['plant/a/flow', 'plant/b/flow', 'plant/state'])
    })

    await step('cancelling says that the device has the command, and shows its result', 'commands', async () => {
      const [device, client] = await bench.online({ id: 'valve' })
      const command = await bench.deliver(device, client, 'open')
      await answer(client, command, 'ack', 'received')
      await user.go(`commands/${command.commandId}`)
      await user.sees('acknowledged', user.card('Timeline'))
      await user.isAsked('valve already has this command', true, () => user.click('Cancel command'))
      await bench.reaches(command, 'cancelled')
      await answer(client, command, 'response', 'success', { litres: 40 })
      await user.sees('had carried it out', user.card('Timeline'))
      await user.sees('"litres": 40', user.card('Answer'))
    })

    await step('a click approves the command that was under the pointer', '', async (t) => {
      const rule = { allowed: true, requireApproval: true }
      await server.ok('PATCH', '/workspace/roles/trainee/permissions', { commands: { '*': rule } })
      const tom = await server.addUser('tom', 'trainee')
      const ask = (type) => bench.send({ id: 'valve' }, type, {}, tom)
      const [older, meant] = [await ask('purge'), await ask('rinse')]
      await user.sees('rinse', user.card('Waiting for approval'))
      await page
        .getByRole('img', { name: 'Messages over time' })
        .or(page.getByText('The plot begins').first())
        .waitFor()
      await user.row('rinse').getByRole('button', { name: 'Approve' }).hover()
      const newer = await ask('drain')
      await user.sees('3awaiting approval')
      const click = () => page.mouse.down().then(() => page.mouse.up())
      await user.isAsked('Approve rinse to valve, from tom?', true, click)
      await user.sees('2awaiting approval')
      await click()
      await page.mouse.move(0, 0)
      await user.sees('drain', user.card('Waiting for approval'))
      t.not(await bench.statusOf(meant), 'awaiting_approval')
      for (const other of [older, newer]) t.equal(await bench.statusOf(other), 'awaiting_approval')
    })

    await step('close readings are told apart, and a device names its topic', 'devices', async (t) => {
      const client = await server.connect({ as: await server.addDevice('baro') })
      for (const pressure of [1013.07, 1013.25]) {
        await client.publish('default/devices/baro/telemetry', { pressure })
        await server.clock.advance(MINUTE)
      }
      await page.evaluate(() => {
        const { fillText } = CanvasRenderingContext2D.prototype
        window.labels = new Set()
        CanvasRenderingContext2D.prototype.fillText = function (text, x, ...rest) {
          if (this.textAlign === 'right' && this.measureText(text).width <= x) window.labels.add(text)
          fillText.call(this, text, x, ...rest)
        }
      })
      await user.click('baro')
      await user.sees('pressure 1,013.25', user.card('Telemetry'))
      await page.waitForFunction(() => window.labels.size > 0)
      const labels = await page.evaluate(() => [...window.labels])
      t.ok(labels.filter((label) => /^1,013\.\d/.test(label)).length >= 2, `the axis has ${labels.join(' ')}`)
      await user.sees('default/devices/baro/telemetry/#', user.card('Telemetry'))

      await client.publish('sensors/baro', '1')
      await user.go('')
      await user.sees(/"sensors\/baro"\. It may publish to .*default\/devices\/baro\/#/, user.card('Refused topics'))
    })

    await step('batches are listed, name whom they left out, and say why they stall', 'commands', async () => {
      await bench.add({ id: 'away' })
      const batch = { deviceIds: ['away', 'nobody', 'baro'], type: 'flash', rollout: { maxInFlight: 1 } }
      await server.ok('POST', '/devices/batch/commands', batch)
      await user.click('Batches')
      await user.sees('running0 of 21 left out', user.row('Rollout of flash'))
      await user.click('Rollout of flash')
      await user.sees('nobodyThere is no device "nobody"', user.card('1 device got no command'))
      await user.sees(/1 at a time, so the next turn comes when one ends\.away is offline/)
    })

    await step("Back finds a list's search, filter and page", 'devices', async (t) => {
      const meters = Array.from({ length: 30 }, (_, at) => ({ id: `meter-${at}` }))
      await server.ok('POST', '/devices/import', meters)
      await user.fill({ Search: 'meter', Presence: choose('false') })
      await user.sees('1–25 of 30')
      await user.click('Next')
      await user.lacks(user.main.locator('tbody tr').nth(5), 'the page turns')
      await user.main.locator('tbody a').first().press('Enter')
      await user.click('Back')
      await user.sees('26–30 of 30')
      t.strictSame(
        [await user.field('Search').inputValue(), await user.field('Presence').inputValue()],
        ['meter', 'false'],
      )
      await user.fill({ Search: 'meter-' })
      await user.sees('1–25 of 30')
    })

    await step('badges have a contrast of 4.5 to 1, in both themes', 'devices', async (t) => {
      for (const next of ['Dark', 'Light']) {
        await user.sees('Presence')
        const least = Math.min(...(await page.evaluate(badgeContrasts)))
        t.ok(least >= 4.5, `the least is ${least.toFixed(2)}`)
        await user.click(next)
      }
    })

    await step("the schedule form starts in the browser's zone, and offers days by name", 'schedules', async (t) => {
      await user.click('Add schedule')
      t.equal(await user.field('Time zone').inputValue(), 'Europe/Berlin')
      await user.fill({ Name: 'Bins', Repeat: choose('days'), At: '07:30', 'Device ids': 'valve', 'Command type': 'a' })
      for (const day of ['Mon', 'Wed', 'Fri']) await user.field(day).press('Space')
      await user.sees(/^((Tue|Thu) \d+ \w+ \d+, 07:30:00 Europe\/Berlin){5}$/, user.field('Next runs in Europe/Berlin'))
      await user.click('Save')
      await user.click('Bins')
      t.hasStrict((await get('/schedules'))[0].schedule, { cron: '30 7 * * 2,4', timezone: 'Europe/Berlin' })
      await user.click('Edit')
      t.strictSame([await user.field('Mon').isChecked(), await user.field('Thu').isChecked()], [false, true])
    })

    await step("a schedule's next runs are its own", 'schedules', async (t) => {
      const schedule = { cron: 'rate(7 hours)', endAfter: 1 }
      const made = await server.ok('POST', '/schedules', { schedule, publish: { topic: 'a', payload: 1 } })
      await server.clock.advance(8 * HOUR)
      const { nextRunAt } = await get(`/schedules/${made.scheduleId}`)
      await user.go(`schedules/${made.scheduleId}`)
      await user.sees(nextRunAt.slice(11, 19), user.card('Next runs').locator('li').first())
      t.equal(await user.card('Next runs').locator('li').count(), 3)
    })

    await step('the audit log says what changed, and is searched by target and time', 'admin/audit', async () => {
      await server.ok('PATCH', '/users/tom', { role: 'admin' })
      await user.fill({ Action: 'schedule' })
      await user.sees('Bins', user.row('schedule.create').getByRole('link'))
      await user.fill({ Action: '', Target: 'tom' })
      await user.sees('Made an admin', user.row('user.change'))
      await user.sees('Given the role trainee', user.row('user.create'))
      await user.lacks(user.row('schedule.create').first(), 'the target narrows the log')
      const anHourAgo = new Date(server.clock.now() - HOUR).toLocaleString('sv-SE', { timeZone: 'Europe/Berlin' })
      const time = anHourAgo.replace(' ', 'T').slice(0, 16)
      await user.fill({ From: time })
      await user.lacks(user.row('user.create'), 'and so does its start')
      await user.fill({ From: '', Until: time })
      await user.sees('user.create')
      await user.lacks(user.row('user.change'), 'and its end')
    })
  }),
)
