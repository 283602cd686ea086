import t from 'tap'
import { SCHEMAS_PATH, startGoverned } from '../governance/support.js'
import { ADMIN } from '../support/server.js'

const bench = await startGoverned(t)
const { server } = bench
const device = await bench.add()
const TEXTS = { priority: ' HIGH ', timeout: '7', ackRequired: 'true' }

t.test('enumerations in any case, and numbers and booleans as text, mean what the clean ones do', async (t) => {
  const time = bench.timeIn(60)
  const make = async (schedule, qos, retain) => {
    const made = await server.ok('POST', '/schedules', { schedule, publish: { topic: 'a', payload: '7', qos, retain } })
    return [made.schedule, made.publish]
  }
  const clean = await make({ time, recurring: 'daily', endAfter: 7 }, 0, false)
  t.strictSame(await make({ time, recurring: 'DAILY', endAfter: '7' }, '0', 'false'), clean)
  t.strictSame(await make({ time, recurring: ' daily ', endAfter: ' 7.0 ' }, ' 0', ' FALSE '), clean)
  t.equal((await server.ok('GET', '/schedules?status=%20Active&limit=2')).length, 2)
  t.hasStrict(await bench.add({ dialect: ' CoCoCo ', completeOn: 'ACK', signCommands: 'false' }), {
    dialect: 'cococo',
    completeOn: 'ack',
    signCommands: false,
  })
  t.equal((await server.addUser('vera', ' Viewer ')).role, 'viewer')
  await bench.setRole('careful', { set: { allowed: 'TRUE', maxValue: { level: '5' } } })
  const user = await bench.user('careful')
  const set = async (level) => (await user.request('POST', `/devices/${device.id}/commands/set`, { level })).status
  t.same([await set(5), await set(6)], [202, 403])
})

t.test('options are read that way on every way in, and what is beside them stays as given', async (t) => {
  const options = { ...TEXTS, metadata: TEXTS, condition: { field: 'a', operator: ' == ', value: ' 7 ' } }
  const order = { type: 'set', payload: TEXTS, options }
  const socket = await bench.socket(t, ADMIN)
  for (const command of [
    await bench.send(device, 'set', { ...TEXTS, options }),
    await socket.emitWithAck('command', { deviceId: device.id, ...order }),
    (await server.ok('POST', '/devices/batch/commands', { deviceIds: [device.id], ...order })).results[0],
  ]) {
    t.hasStrict(command.options, { priority: 'high', timeout: 7, condition: { operator: '==', value: ' 7 ' } })
    t.strictSame([command.payload, command.metadata], [TEXTS, TEXTS])
  }
  await server.ok('POST', SCHEMAS_PATH, { schemas: [{ type: 'dim', properties: { level: { type: 'integer' } } }] })
  t.equal((await server.request('POST', `/devices/${device.id}/commands/dim`, { level: '7' })).status, 400)
})

t.test('what is no number or boolean is refused, and never taken for 0 or false', async (t) => {
  for (const field of ['retryCount', 'ackRequired', 'priority']) {
    for (const value of [
      null,
      '',
      ' ',
      [],
      ['1'],
      'null',
      '0x1',
      '1,5',
      '1e999',
      field === 'ackRequired' ? 0 : false,
    ]) {
      const reply = await server.request('POST', `/devices/${device.id}/commands/set`, { options: { [field]: value } })
      t.equal(reply.body.error?.details.field, `options.${field}`, `${field}: ${JSON.stringify(value)}`)
    }
  }
  t.equal((await server.request('POST', `/devices/${device.id}/commands/set?wait=%20`, {})).status, 400)
})
