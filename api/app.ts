import cors from '@fastify/cors'
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox'
import Fastify from 'fastify'
import { Refusal } from '../common/errors.js'
import type { Api, Services } from './api.js'
import { auditChanges, auditEventOf } from './audit-trail.js'
import { guardRoutes } from './authentication.js'
import { COMPILERS, readRequests } from './bodies.js'
import { pathOf, refusalOf, sendRefusal } from './errors.js'
import { alertRoutes, alertRuleRoutes, silenceRoutes } from './routes/alerts.js'
import { authRoutes } from './routes/auth.js'
import { backupRoutes } from './routes/backup.js'
import { bridgeRoutes } from './routes/bridges.js'
import { channelRoutes } from './routes/channels.js'
import { clientRoutes } from './routes/clients.js'
import { commandRoutes } from './routes/commands.js'
import { deviceRoutes } from './routes/devices.js'
import { discoveredRoutes } from './routes/discovered.js'
import { importRoutes } from './routes/import.js'
import { aedesImportRoutes } from './routes/import-aedes.js'
import { nodeRoutes } from './routes/nodes.js'
import { overviewRoutes } from './routes/overview.js'
import { panelRoutes } from './routes/panels.js'
import { reactionRoutes } from './routes/reactions.js'
import { retainedRoutes } from './routes/retained.js'
import { scheduleRoutes } from './routes/schedules.js'
import { serverRoutes } from './routes/server.js'
import { setupRoutes } from './routes/setup.js'
import { shadowRoutes } from './routes/shadows.js'
import { telemetryRoutes } from './routes/telemetry.js'
import { userRoutes } from './routes/users.js'
import { workspaceRoutes } from './routes/workspace.js'
import { acceptViews } from './views-as-input.js'

const ROUTES = [
  serverRoutes,
  nodeRoutes,
  authRoutes,
  deviceRoutes,
  discoveredRoutes,
  telemetryRoutes,
  shadowRoutes,
  commandRoutes,
  scheduleRoutes,
  reactionRoutes,
  alertRoutes,
  alertRuleRoutes,
  silenceRoutes,
  channelRoutes,
  userRoutes,
  workspaceRoutes,
  panelRoutes,
  overviewRoutes,
  backupRoutes,
  setupRoutes,
  importRoutes,
  aedesImportRoutes,
  bridgeRoutes,
  clientRoutes,
  retainedRoutes,
]

/**
 * The HTTP API. It listens on nothing itself: both the http and the https server hand it their requests. Plugins add
 * their routes, and then it needs `ready()`.
 */
export async function buildApi(services: Services, addPages?: (app: Api) => Promise<void>): Promise<Api> {
  const { runtime } = services
  const app = Fastify({
    bodyLimit: runtime.limits.maxRequestBytes,
    trustProxy: services.host.isTrustedProxy,
    // The router's start reads all open commands, which takes as long as it takes.
    pluginTimeout: 0,
    schemaController: { compilersFactory: COMPILERS },
    routerOptions: { ignoreTrailingSlash: true, maxParamLength: 1024 },
    frameworkErrors: (_error, request, reply) =>
      sendRefusal(request, reply, new Refusal('invalid_request', 'The URL is malformed or too long')),
  }).withTypeProvider<TypeBoxTypeProvider>()

  app.setErrorHandler(async (error, request, reply) => {
    const refusal = refusalOf(error, runtime)
    await services.audit.refused(auditEventOf(request, services), refusal)
    return sendRefusal(request, reply, refusal)
  })
  app.setNotFoundHandler((request) => {
    throw new Refusal('not_found', `There is no ${request.method} ${pathOf(request)}. /docs lists the routes`)
  })
  await app.register(cors, {
    origin: (origin, done) => done(null, origin !== undefined && services.panels.hasOrigin(origin)),
    methods: ['GET', 'POST', 'PATCH', 'DELETE'],
    exposedHeaders: ['x-total-count', 'retry-after'],
  })
  readRequests(app, runtime)
  guardRoutes(app, services)
  acceptViews(app)
  auditChanges(app, services)
  app.addHook('preHandler', (request, _reply, done) =>
    request.method === 'DELETE' ? runtime.store.withReserve(done) : done(),
  )
  await addPages?.(app)
  for (const addRoutes of ROUTES) addRoutes(app, services)
  return app
}
