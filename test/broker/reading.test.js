import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import t from 'tap'
import { Routes } from '../../dist/broker/delivery/routes.js'
import { readChunks } from '../../dist/broker/wire/read-chunks.js'

async function socketPair(t) {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const client = connect(server.address().port, '127.0.0.1')
  const [accepted] = await once(server, 'connection')
  t.teardown(() => server.close())
  return { client, accepted }
}

t.test('chunks come whole and in order through pauses, and all but the first pass by the stream', async (t) => {
  const { client, accepted } = await socketPair(t)
  const sent = randomBytes(4 * 1024 * 1024)
  const chunks = []
  let streamed = 0
  accepted.push = new Proxy(accepted.push, {
    apply(push, socket, [chunk]) {
      if (chunk) streamed++
      return push.call(socket, chunk)
    },
  })
  readChunks(accepted, (chunk) => {
    if (chunks.push(chunk) === 1) client.end(sent.subarray(1))
    if (chunks.length % 3 > 0) return
    accepted.pause()
    setImmediate(() => accepted.resume())
  })
  client.write(sent.subarray(0, 1))
  await once(accepted, 'end')
  t.ok(Buffer.concat(chunks).equals(sent))
  t.equal(streamed, 1, 'this Node has the fields that the short way needs')
})

t.test('what a socket holds already comes first, and another listener misses nothing', async (t) => {
  for (const hasListener of [false, true]) {
    const { client, accepted } = await socketPair(t)
    const [ours, theirs] = [[], []]
    for (const held of ['b', 'a']) accepted.unshift(Buffer.from(held))
    if (hasListener) accepted.on('data', (chunk) => theirs.push(chunk))
    readChunks(accepted, (chunk) => {
      ours.push(chunk)
      if (ours.join('').endsWith('b')) client.end('c')
    })
    await once(accepted, 'end')
    t.same([ours.join(''), theirs.join('')], ['abc', hasListener ? 'abc' : ''])
  }
})

t.test(
  'a route that a client holds is outdated by the filters that match it, also once it has left the cache',
  async (t) => {
    const routes = new Routes()
    const listener = () => {}
    const held = routes.of('a/b')
    routes.listen('a/c', listener)
    t.ok(routes.isCurrent(held))
    const end = routes.listen('a/b', listener)
    t.notOk(routes.isCurrent(held))
    const forgotten = routes.of('a/b')
    t.same(forgotten.listeners, [listener])
    for (let count = 0; count < 400; count++) routes.of(`${count}/`.padEnd(60_000, 'x'))
    end()
    t.notOk(routes.isCurrent(forgotten))
    t.same(routes.of('a/b').listeners, [])
  },
)
