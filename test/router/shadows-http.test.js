import t from 'tap'
import { eachStore } from '../support/server.js'

const LIST = '/api/things/shadow/ListNamedShadowsForThing'

eachStore(t, 'shadows over HTTP', async (t, start) => {
  const server = await start({ settings: { maxRequestBytes: '4KiB' } })
  const timestamp = Math.floor(server.clock.now() / 1000)
  const state = { desired: { on: true } }

  for (const [query, topic, name] of [
    ['', '$aws/things/lamp/shadow', 'lamp'],
    ['?name=config', '$aws/things/lamp/shadow/name/config', 'config'],
  ]) {
    await t.test(`an update and a delete publish what they would on ${topic}`, async (t) => {
      const path = `/things/lamp/shadow${query}`
      const watcher = await server.connect()
      await watcher.subscribe([`${topic}/+/+`], 1)

      const updated = await server.request('POST', path, { state, clientToken: 'c' })
      const metadata = { desired: { on: { timestamp } } }
      t.strictSame([updated.status, updated.body], [200, { state, metadata, version: 1, timestamp, clientToken: 'c' }])
      t.match(await watcher.take(), { topic: `${topic}/update/delta`, json: { state: { on: true }, clientToken: 'c' } })
      t.match(await watcher.take(), { topic: `${topic}/update/accepted`, json: updated.body })
      t.match(await watcher.take(), { topic: `${topic}/update/documents`, json: { current: { state } } })

      const read = await server.request('GET', path)
      t.strictSame(read.body, { state: { ...state, delta: { on: true } }, metadata, version: 1, timestamp })
      t.equal((await server.request('POST', path, { state, version: 9 })).status, 409)

      const deleted = await server.request('DELETE', path)
      t.strictSame([deleted.status, deleted.body], [200, { version: 1, timestamp }])
      const next = await watcher.take()
      t.match(next, { topic: `${topic}/delete/accepted`, json: deleted.body }, 'reads and refusals publish nothing')

      for (const method of ['GET', 'DELETE']) {
        const { status, body } = await server.request(method, path)
        t.strictSame([status, body], [404, { code: 404, message: `No shadow exists with name: '${name}'`, timestamp }])
      }
    })
  }

  await t.test("every error is AWS's error document", async (t) => {
    const path = '/things/lamp/shadow'
    for (const [call, expected] of [
      [['POST', path], { code: 400, message: /^Invalid JSON/ }],
      [['POST', path, '{"state"'], { code: 400, message: /^Invalid JSON/ }],
      [['POST', path, { clientToken: 'c' }], { code: 400, message: 'Missing required node: state', clientToken: 'c' }],
      [['POST', path, { state, version: 7, clientToken: 'c' }], { code: 409, clientToken: 'c' }],
      [['POST', path, { state, pad: 'x'.repeat(5000) }], { code: 413, message: /SIGNALBOX_MAX_REQUEST_BYTES/ }],
      [['GET', path, undefined, { token: 'wrong-token' }], { code: 401, message: /^Unauthorized/ }],
      [['GET', '/things/a%2Fb/shadow'], { code: 400, message: /^Invalid thing name/ }],
      [['GET', `/things/${'t'.repeat(129)}/shadow`], { code: 400, message: /^Invalid thing name/ }],
      [['DELETE', `${path}?name=`], { code: 400, message: /^Invalid shadow name/ }],
      [['DELETE', `${path}?shadowName=config`], { code: 400, message: /"shadowName" is not a known field/ }],
      [['GET', `${LIST}/lamp?pageSize=101`], { code: 400, message: /pageSize/ }],
      [['GET', `${LIST}/lamp?nextToken=***`], { code: 400, message: /^Invalid nextToken/ }],
    ]) {
      const { status, body } = await server.request(...call)
      t.match({ status, ...body }, { status: expected.code, timestamp, ...expected })
    }
  })

  await t.test('the longest names work, and so does the key __proto__', async (t) => {
    const path = `/things/${'t'.repeat(128)}/shadow?name=${'n'.repeat(64)}`
    await server.request('POST', path, '{"state":{"reported":{"__proto__":{"a":1}}}}')
    t.equal(JSON.stringify((await server.request('GET', path)).body.state), '{"reported":{"__proto__":{"a":1}}}')
  })

  await t.test('a viewer reads and lists, and only an operator or admin writes', async (t) => {
    const path = '/things/guarded/shadow'
    const [viewer, operator] = [await server.addUser('vera', 'viewer'), await server.addUser('otto', 'operator')]
    const as = ({ token }, method, url, body) => server.request(method, url, body, { token })
    t.equal((await as(operator, 'POST', path, { state })).status, 200)
    t.match(await as(viewer, 'POST', path, { state }), { status: 403, body: { code: 403, message: /^Forbidden/ } })
    t.match(await as(viewer, 'DELETE', path), { status: 403, body: { code: 403 } })
    t.match(await as(viewer, 'GET', path), { status: 200, body: { version: 1 } })
    t.equal((await as(viewer, 'GET', `${LIST}/guarded`)).status, 200)
  })

  await t.test('of simultaneous updates to one version, exactly one wins', async (t) => {
    await server.request('POST', '/things/raced/shadow', { state })
    const race = Array.from({ length: 8 }, () => server.request('POST', '/things/raced/shadow', { state, version: 1 }))
    t.same((await Promise.all(race)).map(({ status }) => status).sort(), [200, ...Array(7).fill(409)])
  })

  await t.test('named shadows are listed a page at a time, without the classic, the deleted or others', async (t) => {
    const names = ['$package', ...Array.from({ length: 26 }, (_, n) => `s${n + 10}`)]
    const paths = [...names, 'deleted'].map((name) => `/things/hub/shadow?name=${name}`)
    paths.push('/things/hub/shadow', '/things/hub2/shadow?name=other')
    await Promise.all(paths.map((path) => server.request('POST', path, { state })))
    await server.request('DELETE', '/things/hub/shadow?name=deleted')
    const list = async (rest) => (await server.request('GET', `${LIST}/${rest}`)).body

    t.strictSame(await list('hub?pageSize=27'), { results: names, timestamp })
    t.strictSame(await list('unknown'), { results: [], timestamp })
    const first = await list('hub')
    t.strictSame(first.results, names.slice(0, 25))
    await server.request('DELETE', `/things/hub/shadow?name=${first.results.at(-1)}`)
    t.strictSame(await list(`hub?nextToken=${first.nextToken}`), { results: names.slice(25), timestamp })
  })
})
