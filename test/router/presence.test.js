import t from 'tap'
import { eachStore } from '../support/server.js'

eachStore(t, 'presence and subscription events come in order, with the fields that AWS gives', async (t, start) => {
  const server = await start()
  const as = await server.addDevice('pi')
  const watcher = await server.watch('$aws/events/+/+/pi')
  const isOnline = async () => (await server.ok('GET', '/devices/pi')).online
  await server.connect({ as, clientId: 'pi' })
  const second = await server.connect({ as, clientId: 'pi' })
  const other = await server.connect({ as })
  await second.subscribe(['default/devices/pi/#', 'refused'])
  await second.unsubscribe('default/devices/pi/#')
  await second.end()

  const events = await watcher.takeMany(6)
  const common = { clientId: 'pi', deviceId: 'pi', principalIdentifier: 'pi', timestamp: server.clock.now() }
  t.match(
    events.map(({ json }) => json),
    [
      { ...common, eventType: 'connected', versionNumber: 0, ipAddress: '127.0.0.1', sessionIdentifier: String },
      {
        eventType: 'disconnected',
        versionNumber: 0,
        disconnectReason: 'DUPLICATE_CLIENTID',
        clientInitiatedDisconnect: false,
      },
      { eventType: 'connected', versionNumber: 1 },
      { ...common, eventType: 'subscribed' },
      { eventType: 'unsubscribed', topics: ['default/devices/pi/#'] },
      { eventType: 'disconnected', disconnectReason: 'CLIENT_INITIATED_DISCONNECT', clientInitiatedDisconnect: true },
    ],
  )
  t.strictSame(events[3].json.topics, ['default/devices/pi/#'])
  t.equal(events[0].topic, '$aws/events/presence/connected/pi')
  t.equal(await isOnline(), true, 'while it has another connection')
  await watcher.subscribe('$aws/events/presence/disconnected/+')
  await other.drop()
  t.match((await watcher.take()).json, { deviceId: 'pi', disconnectReason: 'CONNECTION_LOST' })
  t.equal(await isOnline(), false)
})
