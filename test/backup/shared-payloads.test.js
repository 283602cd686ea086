import t from 'tap'
import { drain, leaveSession, resume, storedUnder } from '../broker/support.js'
import { startTestServer } from '../support/server.js'
import { backUp, newPlace, restoreInto } from './support.js'

t.test("a restore drops a device's copy of a shared command, and keeps the payload for its other reader", async (t) => {
  const source = await startTestServer(t)
  const as = await source.addDevice({ id: 'pump', dialect: 'cococo' })
  await leaveSession(source, 'pump', 'd/pump/i', { as })
  await leaveSession(source, 'recorder', 'd/pump/i')
  const text = 'x'.repeat(100_000)
  await (await source.connect()).publish('d/pump/i', text)
  t.equal((await storedUnder(source, 'payload-reader/')).length, 2)

  const place = await newPlace(t, 'embedded')
  t.match(await restoreInto(place, await backUp(source)), { calledOff: { queuedMessages: 1 } })
  const server = await startTestServer(t, { settings: place })
  await server.clock.advance(1000)
  t.strictSame(await drain(await resume(server, 'pump', { as })), [])
  const recorder = await resume(server, 'recorder')
  t.ok((await recorder.take()).text === text)
  await recorder.sync()
  await recorder.end()
  await server.restart()
  await server.clock.advance(1000)
  t.strictSame(await storedUnder(server, 'payload'), [])
})
