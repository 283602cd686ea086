import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { startService } from '../router/alerts/services.js'
import { startTestServer } from '../support/server.js'
import { choose, closeBrowserAfter, IN_BROWSER, visit } from './browser.js'

closeBrowserAfter(t)

const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true, isMobile: true }
const server = await startTestServer(t, { now: Date.now() - 50 * MINUTE })
const readings = { temperature: { topic: 'store/temperature', unit: '°C' } }
await server.addDevice({ id: 'store', name: 'Cold <b>store</b>', dialect: 'custom', readings })
const sensor = await server.connect()
for (const temperature of [4, 8, 9, 4, 4, 4, 5, 7, 8, 8]) {
  await sensor.publish('store/temperature', String(temperature))
  await server.clock.advance(4 * MINUTE)
}

t.test('from a phone: a channel, a rule, and one tap on its alert', IN_BROWSER, async (t) => {
  const ntfy = await startService(t, 'ntfy')
  await visit(t, server, PHONE, async (user) => {
    await user.go('channels')
    await user.click('Add channel')
    await user.fill({ Name: 'phone', URL: ntfy.channel.url })
    await user.fitsWidth()
    await user.click('Save')
    await user.click('Test')
    await user.sees(/Not sent. The service answered 403/)
    await user.fitsWidth()
    await user.submit('Edit', { 'Access token, if the topic needs one': ntfy.channel.token })
    await user.lacks(user.dialog, 'the form closes')
    await user.click('Test')
    await user.sees(/Sent. The answer was 200/)

    await user.go('devices/store/alerts')
    await user.click('Add rule')
    await user.dialog.locator('option[value=temperature]').waitFor({ state: 'attached' })
    await user.fill({ Name: 'Too warm', 'The field': 'temperatur', 'The value': '6', 'For at least (minutes)': '5' })
    await user.sees('None of its devices has ever reported "temperatur"', user.dialog)
    await user.fill({ 'The field': 'temperature', 'Tell again each (minutes)': '30' })
    await user.dialog.getByLabel('It is over only at another value').check()
    await user.fill({ 'Clearing value': '5' })
    await user.dialog.getByLabel('phone').check()
    await user.sees('it would have fired 2 times', user.dialog)
    await user.fitsWidth()
    await user.click('Save')
    await user.lacks(user.dialog, 'the form closes')
    const [{ ruleId, createdAt, createdBy, ...saved }] = await server.ok('GET', '/alert-rules')
    const [when, clearWhen] = [
      ['>', 6],
      ['<', 5],
    ].map(([operator, value]) => ({ field: 'temperature', operator, value }))
    t.strictSame(saved, {
      name: 'Too warm',
      deviceId: 'store',
      when,
      for: 300,
      clearWhen,
      repeat: 1800,
      channels: ['phone'],
    })

    await user.go('')
    await server.clock.advance(5 * MINUTE)
    await user.sees('Cold <b>store</b>: temperature is 8 °C, above 6 °C', user.main.locator('.card').first())
    await user.fitsWidth()
    await user.main.getByRole('button', { name: 'Acknowledge' }).tap()
    await user.sees('acknowledged by admin')
    await user.go('devices/store')
    await user.sees('Alert: Too warm', user.main.locator('.events'))
    await user.fitsWidth()
    await user.click('Too warm')
    await user.submit('Silence…', {}, 'Silence')
    await user.lacks(user.dialog, 'the form closes')
    await user.fitsWidth()
    await user.go('alerts')
    await user.sees('store', user.card('Silenced'))
    await user.fitsWidth()

    await user.go('alert-rules')
    await user.sees('temperature is above 6 for 5 minutes, until temperature is below 5')
    await user.fitsWidth()
    await user.submit('Edit', { Watch: choose('all'), 'Tell again each (minutes)': '' })
    await user.sees('every device')
    const { deviceId, repeat, ...kept } = saved
    t.strictSame(await server.ok('GET', `/alert-rules/${ruleId}`), { ruleId, createdAt, createdBy, ...kept })
  })
  await visit(t, server, { as: await server.addUser('val', 'viewer') }, async (user) => {
    await user.sees('Too warm', user.card('Alerts'))
    await user.fitsWidth()
    await user.click('Too warm')
    await user.sees('Acknowledged')
    t.same(await user.buttons(), [], 'a viewer only reads')
  })
})
