import t from 'tap'
import { MINUTE, SECOND } from '../../dist/common/clock.js'
import { startTestServer } from '../support/server.js'
import { closeBrowserAfter, IN_BROWSER, simulate, visit } from './browser.js'

closeBrowserAfter(t)

const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true, isMobile: true }
const server = await startTestServer(t, { now: Date.now() })
const bed = await server.watch('bed/cmd')
const valve = { type: 'switch', commandTopic: 'bed/cmd', stateTopic: 'bed/state' }
await server.ok('POST', '/devices', { id: 'bed', dialect: 'custom', controls: { valve } })
await bed.publish('bed/state', 'OFF')

t.test('a role is held to timed commands, and its user waters from a phone', IN_BROWSER, async (t) => {
  await server.ok('PATCH', '/workspace/roles/hand/permissions', { commands: { set: { allowed: true } } })
  await visit(t, server, PHONE, async (user) => {
    await user.go('admin/roles')
    await user.click('Edit', user.row('hand'))
    await user.dialog.getByText('Limits on time').click()
    await user.dialog.getByLabel('Only for a time').check()
    await user.fill({ 'Longest time (minutes)': '30' })
    await user.fitsWidth()
    await user.click('Save')
    await user.lacks(user.dialog, 'the form closes')
  })
  const { commands } = await server.ok('GET', '/workspace/roles/hand/permissions')
  t.strictSame(commands.set, { allowed: true, requireFor: true, maxValue: { for: 1800 } })

  await visit(t, server, { ...PHONE, as: await server.addUser('hana', 'hand') }, async (user) => {
    const control = user.main.locator('.control')
    const obeys = async (word) => {
      t.equal((await bed.take('bed/cmd')).text, word, `${word} is sent`)
      await bed.publish('bed/state', word)
    }
    await control.getByRole('switch').tap()
    await user.fill({ 'For (minutes)': '45' })
    await user.click('Switch on')
    await user.sees('only up to 1800 seconds', user.dialog)
    await user.fill({ 'For (minutes)': '12' })
    await user.click('Switch on')
    await obeys('ON')
    await user.sees(/timed“off” in 1[01]:\d\d/, control)
    await control.getByRole('switch', { checked: true }).waitFor()
    await user.fitsWidth()
    await user.click('Stop now')
    await obeys('OFF')
    await user.sees('confirmed“off”', control)

    await user.submit('valve for a time', { 'For (minutes)': '1' }, 'Switch on')
    await obeys('ON')
    await control.getByRole('switch', { checked: true }).waitFor()
    await server.clock.advance(MINUTE + 31 * SECOND)
    await user.sees('overdue“off” is not confirmed', control)
  })
})

t.test('any command is timed from its form, and what runs is on the Overview', IN_BROWSER, async (t) => {
  await simulate(t, server, { id: 'pump' })
  await visit(t, server, PHONE, async (user) => {
    await user.go('devices/pump')
    await user.submit('Send command', { Type: 'config', 'For (minutes)': '90' }, 'Send now')
    await user.sees('"for" needs "then"', user.dialog)
    await user.fill({ 'With the payload (JSON)': '{"gently": true}' })
    await user.click('Send now')
    await user.sees(/timed“config” in 1:\d\d:\d\d/, user.card('Timed commands'))
    await user.go('')
    await user.sees(/bedoverdue“valve off”.*pumptimed“config”/, user.card('Timed commands'))
    await user.fitsWidth()
    await user.click('timed', user.card('Timed commands'))
    await user.sees('Delivery withinno limit', user.card('Details'))
    await user.click('the command that it ends')
    await user.sees('For90 minutes', user.card('Details'))
    await user.click('Stop now')
    await user.lacks(user.card('Timed commands'), 'it has stopped')
    const [stop] = await server.ok('GET', '/commands?deviceId=pump')
    t.match(stop, { status: 'completed', payload: { gently: true } })
  })
})
