import t from 'tap'
import { eachStore } from '../support/server.js'
import { apply, errorsOf, exportOf } from './support.js'

const devices = Array.from({ length: 10_000 }, (_, index) => ({
  ...{ id: `sensor-${String(index).padStart(5, '0')}`, dialect: 'deiot' },
  groups: [`row-${index % 100}`],
}))
const schedules = devices.slice(0, 500).map(({ id }) => ({
  ...{ name: id, schedule: { cron: '0 6 * * *', timezone: 'UTC' } },
  command: { deviceId: id, type: 'reboot' },
}))

eachStore(t, '10,000 devices are added all or none, and pruned to just those of the file', async (t, start) => {
  const server = await start()
  const last = { ...schedules[0], name: 'Last', command: { deviceId: 'nobody', type: 'reboot' } }
  // It never reaches the store, so once is enough.
  if (!server.redis) t.match(await errorsOf(server, { devices, schedules: [last] }), [{ code: 'unknown_device' }])
  t.equal((await server.ok('GET', '/devices')).length, 0)

  const { changes } = await apply(server, { devices, schedules })
  const half = devices.filter((_, index) => index < 500 || index % 2 === 1)
  t.equal((await apply(server, { devices: half, schedules }, { prune: true })).changes.length, 4750)
  await server.restart()
  const stored = await exportOf(server)
  t.ok(JSON.stringify([stored.devices, stored.schedules]) === JSON.stringify([half, schedules]))
  t.ok(await server.connect({ as: changes[9999] }), 'the last has kept its token')
})
