import t from 'tap'
import { MINUTE } from '../../dist/common/clock.js'
import { Store } from '../../dist/persistence/store.js'
import { startTestServer } from '../support/server.js'
import { drain, lasting, resume } from './support.js'

/** Has the client hang up while a login reads its client id's count. The reading ends when that end is staged, but not stored. */
function dropDuringLogin(t, client) {
  const { getJson, commitInBackground } = Store.prototype
  const restore = () => Object.assign(Store.prototype, { getJson, commitInBackground })
  t.teardown(restore)
  Store.prototype.getJson = async function (key) {
    const record = await getJson.call(this, key)
    if (!key.startsWith('connection-count/')) return record
    await new Promise((resolve) => {
      Store.prototype.commitInBackground = function (change) {
        commitInBackground.call(this, change)
        if (change.writes.some((write) => write.key === key)) resolve()
      }
      client.drop()
    })
    restore()
    return record
  }
}

t.test('a login calls off the delayed will of a connection that has ended during that login', async (t) => {
  const server = await startTestServer(t, { settings: { cluster: false } })
  const watcher = await server.watch('gone')
  const will = { topic: 'gone', payload: 'gate', properties: { willDelayInterval: 30 } }
  dropDuringLogin(t, await resume(server, 'gate', { ...lasting(3600), will }))
  t.equal((await resume(server, 'gate', lasting(3600))).connack.sessionPresent, true)
  await server.clock.advance(MINUTE)
  t.same(await drain(watcher), [])
})
