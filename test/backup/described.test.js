import t from 'tap'
import { Garden, VALVE } from '../router/described/support.js'
import { startTestServer } from '../support/server.js'
import { backUp, needs, newPlace, restoreInto } from './support.js'

t.test(
  'a described device comes back whole on the other store, and its waiting command does not',
  needs('Redis'),
  async (t) => {
    const garden = await Garden.start(t)
    const valve = await garden.valve({ carrier: 'garden' })
    await valve.publish('barn/valve', { relay: { state: 'SHUT' } })
    await valve.publish('homeassistant/switch/shed/config', { cmd_t: 'shed/set' })
    await valve.unsubscribe('barn/+/cmd')
    const waiting = await garden.send('barn', { valve: true })
    const [device, discovered] = [await garden.device('barn'), await garden.discovered()]
    const place = await newPlace(t, 'Redis')
    await restoreInto(place, await backUp(garden.server))

    const restored = new Garden(t, await startTestServer(t, { settings: place }), garden.login)
    t.same(await restored.device('barn'), device)
    t.same(await restored.discovered(), discovered)
    t.equal((await restored.read(waiting)).status, 'cancelled')
    const again = await restored.client([VALVE.controls.valve.commandTopic])
    const command = await restored.send('barn', { valve: false })
    t.equal((await again.take()).text, 'SHUT')
    await again.publish('barn/valve', { relay: { state: 'SHUT' } })
    t.equal((await restored.read(command)).status, 'completed')
  },
)

t.test("what waited on a described device's command topic is not delivered after a restore", async (t) => {
  const garden = await Garden.start(t)
  await garden.server.addDevice({ id: 'barn', ...VALVE })
  const session = { clientId: 'valve', clean: false }
  await (await garden.client(['barn/#'], { ...session, qos: 1 })).end()
  const user = await garden.client()
  await user.publish('barn/valve/cmd', 'OPEN', { qos: 1 })
  await user.publish('barn/weather', 'dry', { qos: 1 })
  const place = await newPlace(t, 'embedded')
  await restoreInto(place, await backUp(garden.server))

  const restored = new Garden(t, await startTestServer(t, { settings: place }), garden.login)
  t.equal((await (await restored.client([], session)).take()).text, 'dry')
})
