import t from 'tap'
import { startServerProcess } from '../support/server-process.js'

const SMALL = { nodeArgs: ['--max-old-space-size=64'] }
const NO_MEMORY = { status: 413, body: { error: { message: /too little memory.* 64 MiB.*--max-old-space-size/ } } }

const idsOf = (count, name) => Array.from({ length: count }, (_, index) => `${name}-${index}`)
const csvOf = (ids, token = 'secret') => `id,token\n${ids.map((id) => `${id},${token}`).join('\n')}`

t.test('what the heap has no room for is refused, and the server goes on', async (t) => {
  const server = await startServerProcess(t, SMALL)
  for (const [name, path, body] of [
    ['long rows', '/devices/import', csvOf(idsOf(40_000, 'long'), 'x'.repeat(500))],
    ['short rows', '/devices/import', csvOf(idsOf(40_000, 'short'))],
    ['a row of commas', '/devices/import', `id\na${','.repeat(20e6)}`],
    ['JSON', '/devices/import', `[${'{},'.repeat(5e6)}{}]`],
    ['users', '/import', `{"users": [${'{},'.repeat(5e6)}{}]}`],
  ])
    t.match(await server.request('POST', path, body), NO_MEMORY, name)
  t.same(await server.ok('GET', '/devices'), [])

  const deviceIds = idsOf(1000, 'pump')
  t.equal((await server.ok('POST', '/devices/import', csvOf(deviceIds))).created, 1000)
  const order = { deviceIds, type: 'config', payload: { text: 'x'.repeat(50_000) } }
  t.match(await server.request('POST', '/devices/batch/commands', order), NO_MEMORY, 'a batch')

  const clients = []
  let refused
  const logInUntilRefused = async () => {
    while (!refused && clients.length < deviceIds.length) {
      const id = deviceIds[clients.length]
      const client = server.open()
      clients.push(client)
      const { returnCode } = await client.logIn({ clientId: id, username: id, password: 'secret' })
      // Long filters fill the heap with few logins.
      const filters = ['commands/#', ...idsOf(20, 'x'.repeat(3000))].map((rest) => `default/devices/${id}/${rest}`)
      if (returnCode === 0) await client.subscribe(filters)
      else refused = returnCode
    }
  }
  await Promise.all(Array.from({ length: 5 }, logInUntilRefused))
  t.equal(refused, 3, `a login is refused after ${clients.length}`)
  await server.log.seen(/too little memory for more than \d+ connections/)
  await server.ok('POST', '/devices/pump-0/commands/ping', {})
  t.match((await clients[0].take()).topic, /ping$/, 'those that are in are served')
})
