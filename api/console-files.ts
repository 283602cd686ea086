import { fileURLToPath } from 'node:url'
import files from '@fastify/static'
import type { Api } from './api.js'

// Panels can be added while the console is open, so any http(s) page may be framed. Only those get messages.
const POLICY = [
  "default-src 'self'",
  "img-src 'self' data:",
  'frame-src http: https:',
  "object-src 'none'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ')

/** Adds routes that need no token and are no part of the API. */
export async function addPublicPages(app: Api, add: (scope: Api) => Promise<void>): Promise<void> {
  await app.register(async (scope) => {
    scope.addHook('onRoute', (route) => {
      route.config = { ...route.config, access: 'public' }
    })
    await add(scope as Api)
  })
}

export function serveConsole(app: Api): Promise<void> {
  return addPublicPages(app, async (scope) => {
    scope.addHook('onRequest', async (request, reply) => {
      reply.headers({
        'content-security-policy': POLICY,
        'x-content-type-options': 'nosniff',
        'referrer-policy': 'no-referrer',
      })
      // The page's own links are relative, so they need the slash. So are the redirects, for a proxy's sub-path.
      if (request.url === '/console') return reply.redirect('console/')
      return undefined
    })
    scope.get('/', { schema: { hide: true } }, (_request, reply) => reply.redirect('console/'))
    await scope.register(files, { root: fileURLToPath(new URL('../console/', import.meta.url)), prefix: '/console/' })
    scope.get('/console/', { schema: { hide: true } }, (_request, reply) => reply.sendFile('index.html'))
  })
}
