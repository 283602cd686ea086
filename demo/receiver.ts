import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'

/** Stands in for a pager that webhooks call. It is busy at its first call, so that a second attempt can be seen. */
export async function startReceiver(): Promise<{ url: string; stop(): void }> {
  let calls = 0
  const server = createServer((request, response) => {
    request.resume()
    response.writeHead(++calls === 1 ? 503 : 204).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/page`,
    stop: () => server.close().closeAllConnections(),
  }
}
