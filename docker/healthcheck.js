// Asks /health wherever the environment's settings put it. The image has no curl.
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { readEnvironment } from '../dist/server/settings/environment.js'
import { resolveSettings } from '../dist/server/settings/resolve.js'

const LOOPBACK = '127.0.0.1'

function addressOf({ host, httpPort, httpsPort, requireTls }) {
  const dialled = host === '0.0.0.0' || host === '::' ? LOOPBACK : host
  if (httpPort > 0) return { scheme: 'http', host: requireTls ? LOOPBACK : dialled, port: httpPort }
  if (httpsPort > 0) return { scheme: 'https', host: dialled, port: httpsPort }
  throw new Error('The health check needs a port number in SIGNALBOX_HTTP_PORT or SIGNALBOX_HTTPS_PORT')
}

try {
  const { scheme, host, port } = addressOf(resolveSettings({}, readEnvironment()))
  const { get } = await import(`node:${scheme}`)
  // The operator's certificate need not name this address, and the request carries no secret.
  const request = get({ host, port, path: '/health', rejectUnauthorized: false, signal: AbortSignal.timeout(8000) })
  const [response] = await once(request, 'response')
  console.log(await text(response))
  process.exitCode = response.statusCode === 200 ? 0 : 1
} catch (error) {
  console.log(error.message)
  process.exitCode = 1
}
