import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'
import { startReceiver } from '../support/receiver.js'
import { ADMIN, eachStore } from '../support/server.js'
import { answer, Bench, until } from './commands/bench.js'

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

eachStore(t, 'a schedule or reaction that is not doing its job says so in every list', async (t, start) => {
  const server = await start()
  const bench = new Bench(server)
  const [device, client] = await bench.online()
  const command = { deviceId: device.id, type: 'open', options: { retryCount: 0 } }
  const troubleIn = async (route) => (await server.ok('GET', route))[0].trouble
  const printed = async (kind) =>
    (await promisify(execFile)(process.execPath, [MAIN, kind, 'list', '--url', server.url, '--token', ADMIN.token]))
      .stdout
  const end = async (status) => {
    const { commandId } = (await client.take()).json
    await answer(client, { deviceId: device.id, commandId }, 'response', status)
    return commandId
  }

  await server.ok('POST', '/schedules', { schedule: { cron: '* * * * *' }, command })
  t.equal(await troubleIn('/schedules'), null)
  await bench.pass(60)
  const commandId = await end('error')
  for (const route of ['/schedules', '/schedules?sort=next', `/devices/${device.id}/commands/schedule`])
    t.match(await troubleIn(route), { code: 'command_failed', commandId, message: /failed \(device_error\)/ }, route)
  await bench.pass(60)
  await end('success')
  t.equal(await troubleIn('/schedules'), null)

  await server.ok('POST', '/reactions', { name: 'door', when: { topic: 'door' }, command })
  const publisher = await server.connect()
  await publisher.publish('door', '1')
  await end('error')
  t.match(await troubleIn('/reactions'), { code: 'command_failed' })
  await server.ok('DELETE', `/devices/${device.id}`)
  await bench.pass(60)
  await publisher.publish('door', '1')
  t.match(await troubleIn('/schedules'), { code: 'run_failed', message: device.id })
  t.match(await troubleIn('/reactions'), { code: 'firing_failed', message: device.id })

  const receiver = await startReceiver(t)
  await server.ok('POST', '/reactions', { name: 'hook', when: { topic: 'bell' }, webhook: { url: receiver.url } })
  await publisher.publish('bell', '1')
  ;(await receiver.take('/')).answer(401)
  t.match(await until(() => troubleIn('/reactions'), Boolean), { code: 'webhook_failing' })
  if (server.redis) return
  t.match(await printed('reaction'), /hook .*active, FAILING.*The receiver answered 401/s)
  t.match(await printed('schedule'), /active, FAILING.*no device/s)
})
