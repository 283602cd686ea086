import t from 'tap'
import { EsphomeSimulator } from '../../../dist/platforms/homeassistant/simulator.js'
import { apply, errorsOf, exportOf } from '../../setup/support.js'
import { ADMIN, startTestServer } from '../../support/server.js'

t.test('a device that has yet to announce itself can be set up, and takes its announcement later', async (t) => {
  const server = await startTestServer(t)
  const login = { url: `mqtt://127.0.0.1:${server.ports.mqtt}`, username: ADMIN.name, password: ADMIN.token }
  const node = new EsphomeSimulator({ ...login, name: 'shed', clock: server.clock })
  const device = { dialect: 'homeassistant', discovered: `homeassistant:${node.mac.toLowerCase()}` }
  const setupFor = (id, payload = { heater: true }) => ({
    devices: [{ id, ...device, controls: { heater: { label: 'Stove' }, mist: null } }],
    schedules: [{ name: 'Heat', schedule: { cron: '0 6 * * *' }, command: { deviceId: id, type: 'set', payload } }],
  })
  const early = await apply(server, setupFor('shed'))
  t.match(early.warnings, [{ message: /not announced itself/ }, { message: /"Heat": It cannot run/ }])
  const before = await exportOf(server)

  const watcher = await server.watch('shed/sensor/temperature/state')
  await node.start()
  t.teardown(() => node.stop())
  await watcher.take()
  await server.ok('GET', '/discovered')
  t.strictSame(await exportOf(server), before)
  t.match(await apply(server, setupFor('shed')), { changes: { length: 0 }, warnings: { length: 0 } })
  t.match(await errorsOf(server, setupFor('shed', { heatre: true })), [{ code: 'invalid_payload' }])

  t.match(await errorsOf(server, setupFor('barn')), [{ field: 'discovered' }])
  t.match(await apply(server, setupFor('barn'), { prune: true }), { warnings: { length: 0 } })
  t.match((await server.ok('GET', '/devices/barn')).controls, { heater: { label: 'Stove' }, mist: undefined })
})
