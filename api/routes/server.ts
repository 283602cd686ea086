import { SECOND } from '../../common/clock.js'
import { VERSION } from '../../common/version.js'
import type { Api, Services } from '../api.js'

const tags = ['Server']
const config = { access: 'public' } as const

export function serverRoutes(app: Api, { runtime, authority }: Services): void {
  const { store } = runtime
  const startedAt = performance.now()

  app.get('/health', { config, schema: { summary: 'Whether the store can be written', tags } }, async (_, reply) => {
    await store.test()
    const facts = { store: store.kind, version: VERSION, uptime: Math.round(performance.now() - startedAt) / SECOND }
    if (!store.outage) return { status: 'ok', ...facts }
    reply.status(503)
    return { status: 'unavailable', ...facts, error: store.outage.toJSON() }
  })

  app.get('/ca.pem', { config, schema: { summary: "The built-in CA's certificate", tags } }, async (_, reply) => {
    reply.type('application/x-pem-file')
    return authority.caPem
  })
}
