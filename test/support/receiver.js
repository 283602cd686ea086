import { EventEmitter, once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'

/** A web server on loopback. Each request waits in `calls` until the test takes it, and answers it or not. */
export async function startReceiver(t, port = 0) {
  const calls = []
  const news = new EventEmitter().setMaxListeners(0)
  const server = createServer(async (request, response) => {
    const answer = (status = 204, headers = {}, body = '') => response.writeHead(status, headers).end(body)
    calls.push({ path: request.url, headers: request.headers, body: await text(request).catch(() => ''), answer })
    news.emit('call')
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    calls,
    async take(path) {
      const signal = AbortSignal.timeout(20_000)
      for (;;) {
        const index = calls.findIndex((call) => call.path === path)
        if (index >= 0) return calls.splice(index, 1)[0]
        await once(news, 'call', { signal })
      }
    },
  }
}
