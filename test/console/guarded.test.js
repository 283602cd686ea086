import t from 'tap'
import { startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, visit } from './browser.js'

closeBrowserAfter(t)

const server = await startTestServer(t, { settings: { location: '52.52,13.40' } })
const controls = { open: { type: 'switch', commandTopic: 'valve-3/set', stateTopic: 'valve-3/state' } }
await server.addDevice({ id: 'valve-3', dialect: 'custom', controls })
await server.addDevice('soil')
await (await server.connect()).publish('default/devices/soil/telemetry/all', { moisture: 55 })
const SENTENCE =
  'On valve-3, set open to on for 12 minutes, at sunrise on Monday, Wednesday and Friday, only if moisture of soil is below 40'

t.test('watering at sunrise, unless the soil is wet, is one form on a phone', IN_BROWSER, async (t) =>
  visit(t, server, { viewport: { width: 375, height: 750 } }, async (user) => {
    const { dialog } = user
    await user.go('schedules')
    await user.click('Add schedule')
    await user.fill({ Repeat: choose('sun'), Action: choose('set'), 'Device ids': 'valve-3' }, dialog)
    for (const day of ['Tue', 'Thu', 'Sat', 'Sun']) await user.field(day, dialog).uncheck()
    await user.fill({ Control: 'open', 'Set it to': 'on', 'For (minutes)': '12' }, dialog)
    await user.click('Only if…', dialog)
    await user.fill({ Device: 'soil', 'Its field': 'moisture', Value: '40' }, dialog)
    await user.sees(SENTENCE, dialog)
    await user.sees('Wed', dialog.locator('.preview'))
    await user.fitsWidth()
    await user.click('Save', dialog)
    await user.lacks(dialog, 'the form closes')
    const [saved] = await server.ok('GET', '/schedules')
    t.has(saved.schedule, { sun: 'sunrise', days: ['mon', 'wed', 'fri'] })
    t.strictSame(saved.onlyIf, [{ deviceId: 'soil', field: 'moisture', operator: '<', value: 40 }])
    t.strictSame(saved.command, { deviceId: 'valve-3', type: 'set', payload: { open: 'on' }, options: { for: 720 } })

    await server.clock.advanceTo(saved.nextRunAt)
    await user.go(`schedules/${saved.scheduleId}`)
    await user.sees('moisture of soil is 55, and must be < 40', user.row('skipped'))
    await user.fitsWidth()
    await user.click('Edit')
    await user.sees(SENTENCE, dialog)
    await user.click('Remove this guard', dialog)
    await user.click('Save', dialog)
    await user.lacks(dialog, 'the form closes')
    t.has(await server.ok('GET', '/schedules'), [
      { onlyIf: undefined, command: saved.command, schedule: saved.schedule },
    ])

    await user.go('reactions')
    const outage = { Name: 'Gone', When: choose('offline'), Named: 'soil', 'For at least (minutes)': '5' }
    await user.click('Add reaction')
    await user.fill({ ...outage, 'Command type': 'ping' }, dialog)
    await user.click('Only between…', dialog)
    await user.fill({ From: 'sunset', Until: '23:00' }, dialog)
    await user.fitsWidth()
    await user.click('Save', dialog)
    await user.sees('soil is offline for 5 minutes, only between sunset and 23:00')
    t.strictSame((await server.ok('GET', '/reactions'))[0].when, { deviceId: 'soil', offline: true, for: 300 })
  }),
)
