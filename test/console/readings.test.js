import t from 'tap'
import { HOUR } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, stepsOf, visit } from './browser.js'

closeBrowserAfter(t)

const NOW = Date.parse('2027-04-02T10:00:00Z')
const server = await startTestServer(t, { now: NOW })
const PHONE = { viewport: { width: 360, height: 740 }, timezoneId: 'Europe/Berlin' }

t.test('on a phone', IN_BROWSER, (t) =>
  visit(t, server, PHONE, async (user) => {
    const { page } = user
    const step = stepsOf(t, user)
    const save = () => user.click('Save', user.dialog)
    const closes = () => user.lacks(user.dialog, 'the form closes')
    const refuses = (text) => user.sees(text, user.dialog.getByRole('alert'))
    await page.clock.setFixedTime(NOW)
    await server.addDevice({ id: 'rain', groups: ['beds'], telemetryTopics: ['a,b', 'salt as well'] })

    await step(
      "named topics and a time field are saved, and plots follow the browser's calendar",
      'devices/rain',
      async (t) => {
        await user.submit('Edit', {
          'Also plot these topics': 'a,b\nsalt as well\n gauge/1 as north ',
          "Field with a reading's own time": 'ts',
        })
        await closes()
        const telemetryTopics = ['a,b', 'salt as well', { topic: 'gauge/1', as: 'north' }]
        t.hasStrict(await server.ok('GET', '/devices/rain'), { telemetryTopics, timeField: 'ts' })
        // Each reading is the number of its day in Berlin.
        const times = Array.from({ length: 10 * 24 }, (_, hour) => NOW - hour * HOUR)
        const dayOf = (ts) =>
          Number(new Date(ts).toLocaleDateString('en', { day: 'numeric', timeZone: 'Europe/Berlin' }))
        await (await server.connect()).publish(
          'gauge/1',
          times.map((ts) => ({ ts, mm: dayOf(ts) })),
        )

        const card = user.card('Telemetry')
        await user.fill({ Show: choose('month') })
        await user.sees(/April 2027.*north.mm 2Friday, 2 April 2027/, card)
        await user.click('Earlier')
        await user.sees(/March 2027.*north.mm 31Wednesday, 31 March 2027/, card)
        await user.fitsWidth()
        await user.fill({ Show: choose('week') })
        await user.click('Earlier')
        await user.fill({ By: choose('day') })
        await user.sees(/22\s?–\s?28 Mar 2027.*north.mm 28Sunday, 28 March 2027/, card)
        await user.fill({ Show: choose('dates'), From: '2027-03-24', To: '2027-03-26' })
        await user.sees('north.mm 26', card)
        await user.fitsWidth()
        await user.fill({ Show: choose('year'), By: choose('month') })
        await user.sees(/mean of 1 to 2April 2027/, card)
      },
    )

    const route = '/workspace/roles/hand/permissions'
    await step('a role is made in a form', 'admin/roles', async (t) => {
      const rules = user.dialog.getByRole('group', { name: 'Rule', exact: true })
      await user.click('Add role')
      await user.fill({ Name: 'hand' })
      await user.click('Add a rule')
      await save()
      await refuses('Name a device or a group')
      await user.fill({ Groups: 'beds' }, rules)
      await user.click('Add a rule')
      await user.fill({ 'Command type': 'water', Is: choose('approval'), On: choose('all') }, rules.last())
      await rules.last().getByText('Limits on the payload').click()
      await user.field('Only certain fields', rules.last()).check()
      await user.fill(
        { 'Approved by the roles': 'operator', Fields: 'litres', 'Highest values': 'litres=20,5' },
        rules.last(),
      )
      await save()
      await refuses('like litres=20.5')
      await user.fill({ 'Highest values': ' litres = 20.5\n' }, rules.last())
      await user.fill({ Sees: choose('some') })
      await user.fill({ Devices: 'tank, rain' }, user.dialog.getByRole('group', { name: 'Also sees' }))
      await user.fitsWidth()
      await save()
      await user.sees('tank, rain', user.row('hand'))
      const water = { allowed: true, fields: ['litres'], maxValue: { litres: 20.5 } }
      t.strictSame(await server.ok('GET', route), {
        ...{ name: 'hand', builtIn: false, see: { devices: ['tank', 'rain'] }, mqtt: { publish: [], subscribe: [] } },
        commands: {
          set: { allowed: true, deviceGroups: ['beds'] },
          water: { ...water, requireApproval: true, approvers: ['operator'] },
        },
      })
    })

    const narrow = { allowed: true, devices: [], fields: [] }
    const mqtt = { publish: ['a,b'], subscribe: true, fallback: { publish: ['x'], subscribe: [] } }
    await server.ok('PATCH', route, {
      commands: { water: narrow, dig: { allowed: true, deviceGroups: ['a, b'] } },
      mqtt,
    })
    await step('the form widens nothing that it was not told to', 'admin/roles', async (t) => {
      const rules = user.dialog.getByRole('group', { name: 'Rule', exact: true })
      await user.click('Edit', user.row('hand'))
      for (const at of [1, 2]) await user.fill({ Is: choose('approval') }, rules.nth(at))
      await user.fill({ 'Command type': 'dig' }, rules.first())
      await save()
      await refuses('two rules for “dig”')
      await user.click('Remove this rule', rules.first())
      await user.fill({ Sees: choose('none'), 'But never': 'c,d' })
      await save()
      await closes()
      const { commands, see, mqtt: saved } = await server.ok('GET', route)
      const dig = { allowed: true, deviceGroups: ['a, b'], requireApproval: true }
      t.strictSame(commands, { water: { ...narrow, requireApproval: true }, dig })
      t.strictSame([see, saved], [undefined, { ...mqtt, deny: ['c,d'] }])
    })
  }),
)
