import t from 'tap'
import { startTestServer } from '../support/server.js'

const server = await startTestServer(t)
const anonymous = { token: null }

t.test('health, the CA and the API description need no token, and all else does', async (t) => {
  t.match(await server.ok('GET', '/health', undefined, anonymous), {
    status: 'ok',
    store: 'embedded',
    version: String,
    uptime: Number,
  })
  t.equal(await server.ok('GET', '/ca.pem', undefined, anonymous), server.caPem)
  t.match(await server.ok('GET', '/openapi.json', undefined, anonymous), {
    paths: { '/devices/{id}': { patch: Object } },
  })
  t.match(await server.ok('GET', '/docs/', undefined, anonymous), /swagger-ui/)
  t.match(await server.ok('GET', '/docs/static/swagger-ui.css', undefined, anonymous), /swagger-ui/)
  t.match(await server.request('GET', '/devices', undefined, anonymous), {
    status: 401,
    body: { error: { code: 'unauthorized' } },
  })
})

t.test('JSON is read whatever its content type, byte-order mark or UTF form', async (t) => {
  const forms = [
    [(text) => text, 'application/x-www-form-urlencoded'],
    [(text) => `\ufeff${text}\r\n`, 'application/json'],
    [(text) => Buffer.from(`\ufeff${text}`, 'utf16le'), 'text/plain'],
  ]
  for (const [index, [encode, type]] of forms.entries()) {
    const body = encode(JSON.stringify({ id: `form${index}`, name: 'Küche' }))
    t.equal((await server.ok('POST', '/devices', body, { headers: { 'content-type': type } })).name, 'Küche')
  }
})

t.test('an error names its cause', async (t) => {
  const cases = [
    ['POST', '/devices', { id: 'a', dialekt: 'neo' }, 400, /"dialekt" is not a known field/],
    ['POST', '/devices', { id: 'a', dialect: 'x' }, 400, /one of deiot, neo, biot, cococo/],
    ['POST', '/devices', { id: 'd:1' }, 400, /"id" must be 1 to 128/],
    ['POST', '/devices', { id: 'batch' }, 400, /may not be/],
    ['POST', '/devices', { id: 'admin' }, 409, /already a user/],
    ['POST', '/devices', { id: 'a', topics: { publish: ['a/#/b'] } }, 400, /whole last level/],
    ['POST', '/devices', undefined, 400, /"id" is required/],
    ['POST', '/devices', '{"id":', 400, /Not valid JSON/],
    ['POST', '/devices', Buffer.from('{"id":"a","name":"K\xfcche"}', 'latin1'), 400, /UTF-8/],
    ['GET', '/devices?limit=1001', undefined, 400, /"limit" must be <= 1000/],
    ['GET', '/devices/nobody', undefined, 404, /no device "nobody"/],
    ['GET', '/devices/%zz', undefined, 400, /malformed/],
    ['GET', '/nowhere?token=secret', undefined, 404, /no GET \/nowhere\. /],
  ]
  for (const [method, path, body, status, message] of cases) {
    t.match(await server.request(method, path, body), { status, body: { error: { message } } }, `${method} ${path}`)
  }
})

t.test('a request that offers an upgrade to HTTP/2 is just answered', async (t) => {
  const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': '' }
  t.match(await server.request('POST', '/devices', { id: 'from-java' }, { headers }), {
    status: 201,
    body: { id: 'from-java' },
  })
})
