import t from 'tap'
import { Store } from '../../dist/persistence/store.js'
import { only, startGoverned, unread, until } from './support.js'

const bench = await startGoverned(t)
const { server } = bench

/** Holds back the next commit that makes a command. Resolves, once there is one, with what lets it go. */
function holdCommit() {
  const { commit } = Store.prototype
  return new Promise((onHeld) => {
    Store.prototype.commit = function (change) {
      if (!change.writes.some(({ value }) => String(value).includes('"timeline"'))) return commit.call(this, change)
      Store.prototype.commit = commit
      return new Promise((resolve) => onHeld(() => resolve(commit.call(this, change))))
    }
  })
}

const runOf = async (user, action) => {
  await bench.schedule(user, action)
  await bench.pass(5)
}

const WAYS_IN = {
  HTTP: (user, { deviceId }) => user.ok('POST', `/devices/${deviceId}/commands/a`, {}),
  'Socket.IO': async (user, command, t) => (await bench.socket(t, user)).emitWithAck('command', command),
  'a batch': (user, { deviceId, type }) => user.ok('POST', '/devices/batch/commands', { deviceIds: [deviceId], type }),
  'a schedule': (user, command) => runOf(user, { command }),
  'a scheduled publish': (user, { deviceId }) =>
    runOf(user, { publish: { topic: `default/devices/${deviceId}/commands/a`, payload: {} } }),
  'a reaction': async (user, command) => {
    const topic = `news/${command.deviceId}`
    await user.ok('POST', '/reactions', { name: topic, when: { topic }, command })
    await (await server.connect()).publish(topic, {})
  },
}

for (const [way, send] of Object.entries(WAYS_IN)) {
  for (const isOnline of [true, false]) {
    const whither = `to a device that is ${isOnline ? 'online' : 'away'}`
    t.test(`a command by ${way} ${whither} is cancelled if its right goes while it is being stored`, async (t) => {
      const device = await bench.add()
      const listening = isOnline && (await bench.listen(device))
      const user = await bench.userWith(only(device), { publish: true, subscribe: true })
      const held = holdCommit()
      const sending = send(user, { deviceId: device.id, type: 'a' }, t)
      const release = await held
      await bench.setRole(user.role, { '*': null }, { publish: false })
      release()
      await sending
      await until(
        () => bench.history(device),
        ([command]) => command?.status === 'cancelled',
      )
      t.strictSame(await unread(listening || (await bench.listen(device))), [])
    })
  }
}
