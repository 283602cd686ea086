import { SECOND } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { VERSION } from '../../common/version.js'
import type { Api, Services } from '../api.js'
import { Metrics } from '../metrics.js'

const tags = ['Server']
const config = { access: 'public' } as const

export function serverRoutes(app: Api, services: Services): void {
  const { runtime, authority } = services
  const metrics = new Metrics(services)
  app.addHook('onReady', async () => metrics.start()).addHook('onClose', async () => metrics.stop())
  const { store } = runtime
  const startedAt = performance.now()

  app.get('/health', { config, schema: { summary: 'Whether the store can be written', tags } }, async (_, reply) => {
    await store.test()
    const facts = { store: store.kind, version: VERSION, uptime: Math.round(performance.now() - startedAt) / SECOND }
    if (!store.outage) return { status: 'ok', ...facts }
    reply.status(503)
    return { status: 'unavailable', ...facts, error: store.outage.toJSON() }
  })

  app.get(
    '/metrics',
    { config: { access: 'user', whileCutOff: true }, schema: { summary: "This node's figures, for Prometheus", tags } },
    async ({ actor }, reply) => {
      if (!actor.role?.seesEveryDevice)
        throw new Refusal('forbidden', 'The metrics cover all devices, and this role does not')
      reply.type(metrics.registry.contentType)
      return metrics.registry.metrics()
    },
  )

  app.get('/ca.pem', { config, schema: { summary: "The built-in CA's certificate", tags } }, async (_, reply) => {
    reply.type('application/x-pem-file')
    return authority.caPem
  })
}
