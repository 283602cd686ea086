import { once } from 'node:events'
import { io } from 'socket.io-client'
import t from 'tap'
import { DAY } from '../../dist/common/clock.js'
import { ADMIN, startTestServer } from '../support/server.js'

const ORIGIN = 'https://panel.example'
const PANEL = { title: 'Mine', url: `${ORIGIN}/page?x=1`, placement: 'device' }

async function startWithPanel(t) {
  const server = await startTestServer(t)
  const { panelId } = await server.ok('POST', '/panels', PANEL)
  const status = async (...request) => (await server.request(...request)).status
  const logIn = ({ name, token }) => server.ok('POST', '/auth/login', { name, password: token })
  async function openPanel(token = ADMIN.token) {
    const { token: refreshToken } = await server.ok('POST', '/auth/panel', { panelId }, { token })
    const { accessToken } = await server.ok('POST', '/auth/refresh', { refreshToken }, { token: null })
    const statuses = () =>
      Promise.all([
        status('POST', '/auth/refresh', { refreshToken }, { token: null }),
        status('GET', '/devices', undefined, { token: accessToken }),
      ])
    return { token: accessToken, refreshToken, statuses }
  }
  return { server, panelId, status, logIn, openPanel }
}

t.test('only an admin registers a panel, and only at a plain http or https address', async (t) => {
  const { server, panelId, status } = await startWithPanel(t)
  const operator = await server.addUser('olga', 'operator')
  t.same(await server.ok('GET', '/panels', undefined, operator), [{ panelId, ...PANEL, origin: ORIGIN }])
  t.equal(await status('POST', '/panels', PANEL, operator), 403)
  for (const url of ['javascript:alert(1)', 'data:text/html,x', '/docs', 'https://me:secret@panel.example/'])
    t.equal(await status('POST', '/panels', { ...PANEL, url }), 400, url)
  t.equal(await status('POST', '/auth/panel', { panelId: 'pan_none' }), 404)
})

t.test("a panel's token has its user's rights, but none over users, roles, panels or credentials", async (t) => {
  const { server, panelId, status, openPanel } = await startWithPanel(t)
  await server.addDevice('lamp')
  const panel = await openPanel()
  t.match(await server.ok('POST', '/devices/lamp/commands/on', {}, panel), { createdBy: 'admin' })
  for (const [method, path, body] of [
    ['GET', '/users'],
    ['POST', '/users', { name: 'eve', role: 'admin' }],
    ['PATCH', '/users/admin', { password: 'a long enough password' }],
    ['POST', '/users/admin/token'],
    ['PATCH', '/workspace/roles/mine/permissions', { commands: {} }],
    ['POST', '/panels', PANEL],
    ['DELETE', `/panels/${panelId}`],
    ['POST', '/auth/panel', { panelId }],
    ['POST', '/devices', { id: 'new' }],
    ['POST', '/devices/lamp/token'],
    ['POST', '/devices/lamp/certificate'],
    ['GET', '/audit'],
  ])
    t.equal(await status(method, path, body, panel), 403, `${method} ${path}`)
  for (const password of [panel.token, panel.refreshToken])
    t.equal(await status('POST', '/auth/login', { name: 'admin', password }), 401, 'it is no password')
  t.equal(await status('GET', '/devices', undefined, { token: panel.refreshToken }), 401, 'it must be traded first')

  const ofViewer = await openPanel((await server.addUser('vera', 'viewer')).token)
  t.same(await ofViewer.statuses(), [200, 200])
  t.equal(await status('POST', '/devices/lamp/commands/on', {}, ofViewer), 403)
})

t.test("logging out voids that user's panel tokens, and a panel cannot log its user out", async (t) => {
  const { server, status, logIn, openPanel } = await startWithPanel(t)
  const { accessToken, refreshToken } = await logIn(ADMIN)
  const [first, second] = [await openPanel(accessToken), await openPanel(accessToken)]
  const ofOther = await openPanel((await server.addUser('vera', 'viewer')).token)
  await server.ok('POST', '/auth/logout', {}, first)
  t.same([await first.statuses(), await second.statuses()].flat(), [401, 401, 200, 200])
  t.equal(await status('GET', '/me', undefined, { token: accessToken }), 200)
  await server.ok('POST', '/auth/logout', { refreshToken }, { token: null })
  await server.restart()
  t.same([await second.statuses(), await ofOther.statuses()].flat(), [401, 401, 200, 200])
})

t.test('its tokens end after a day, and when the panel moves to another origin or is deleted', async (t) => {
  const { server, panelId, openPanel } = await startWithPanel(t)
  const aged = await openPanel()
  await server.clock.advance(DAY)
  t.same(await aged.statuses(), [401, 401])

  const moved = await openPanel()
  await server.ok('PATCH', `/panels/${panelId}`, { title: 'Renamed', url: `${ORIGIN}/other` })
  t.same(await moved.statuses(), [200, 200])
  await server.ok('PATCH', `/panels/${panelId}`, { url: 'https://elsewhere.example/' })
  t.same(await moved.statuses(), [401, 401])

  const deleted = await openPanel()
  const client = await server.connect({ as: { name: 'admin', token: deleted.token } })
  const socket = io(server.url, { auth: { token: deleted.token }, transports: ['websocket'], reconnection: false })
  t.teardown(() => socket.close())
  await new Promise((resolve) => socket.once('connect', resolve))
  const closed = Promise.all([client.closed, once(socket, 'disconnect')])
  await server.ok('DELETE', `/panels/${panelId}`)
  t.same(await deleted.statuses(), [401, 401])
  await t.resolves(closed, 'its MQTT and Socket.IO connections are closed')
})

t.test('CORS allows the origins of registered panels and no others', async (t) => {
  const { server, panelId } = await startWithPanel(t)
  const allowed = async (origin) => {
    const asking = { origin, 'access-control-request-method': 'DELETE' }
    const replies = [
      await server.request('OPTIONS', '/devices/x', undefined, { token: null, headers: asking }),
      await server.request('GET', '/devices', undefined, { headers: { origin } }),
      await server.request('GET', '/devices', undefined, { token: null, headers: { origin } }),
    ]
    return replies.map(({ headers }) => headers['access-control-allow-origin'] ?? null)
  }
  t.same(await allowed(ORIGIN), [ORIGIN, ORIGIN, ORIGIN])
  for (const origin of ['http://panel.example', `${ORIGIN}:8443`, `${ORIGIN}.example`, 'null'])
    t.same(await allowed(origin), [null, null, null], origin)
  await server.ok('DELETE', `/panels/${panelId}`)
  t.same(await allowed(ORIGIN), [null, null, null])
})

t.test('the console is served with no token, under a strict policy', async (t) => {
  const server = await startTestServer(t)
  const get = (path) => server.request('GET', path, undefined, { token: null })
  for (const path of ['/', '/console']) t.equal((await get(path)).headers.location, 'console/')
  const { status, headers } = await get('/console/')
  t.equal(status, 200)
  t.match(headers['content-security-policy'], /^default-src 'self';.*frame-ancestors 'none'/)
  t.notMatch(headers['content-security-policy'], 'unsafe')
})
