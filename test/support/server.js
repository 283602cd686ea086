import { ClusterServer } from './cluster-server.js'
import { FakeClock } from './fake-clock.js'
import { redisMissing, startRedis } from './redis.js'
import { InProcessServer } from './server-under-test.js'

export { ADMIN, ServerUnderTest } from './server-under-test.js'

/** With this switch, which `npm test -- --cluster` sets, a test that starts a server gets several nodes. */
export const IS_CLUSTER = Boolean(process.env.TEST_CLUSTER)

export async function startTestServer(t, { settings, now, clock = new FakeClock(now) } = {}) {
  const { cluster, dataDir, redisUrl, mqttPort, httpPort } = settings ?? {}
  // A test that brings a data folder has put something in the embedded store, and a fixed port takes one server.
  const isLone = (dataDir && !redisUrl) || mqttPort > 0 || httpPort > 0
  const server =
    IS_CLUSTER && cluster === undefined && !isLone
      ? await ClusterServer.create(t, settings, clock)
      : new InProcessServer(settings, clock)
  t.teardown(() => server.stop())
  return server.start()
}

/** Runs a test on each store. `start` gives a new server with data of its own, and on Redis a `redis` to stop. */
export function eachStore(t, name, body, launch = startTestServer) {
  if (!IS_CLUSTER) t.test(`${name} (embedded)`, (t) => body(t, (options) => launch(t, options)))
  t.test(`${name} (Redis)`, { skip: redisMissing }, (t) =>
    body(t, async (options = {}) => {
      const redis = await startRedis(t)
      const server = await launch(t, { ...options, settings: { redisUrl: redis.url, ...options.settings } })
      return Object.assign(server, { redis })
    }),
  )
}
