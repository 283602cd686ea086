import { isAdmin } from '../../access/actors.js'
import { HOUR } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { TrafficHistory } from '../live/traffic-history.js'

const MOST_REFUSALS = 20
const Period = Closed({
  hours: Type.Optional(Type.Integer({ minimum: 1, maximum: 720, description: '24 unless given' })),
})

export function overviewRoutes(app: Api, services: Services): void {
  const { devices, deviceViews, outcomes, audit, principals, runtime } = services
  const traffic = new TrafficHistory(services)
  app.addHook('onReady', async () => traffic.start()).addHook('onClose', async () => traffic.stop())

  app.get(
    '/overview/traffic',
    {
      config: { access: 'user' },
      schema: {
        summary: 'Messages a second and connections over time, for a day at most',
        tags: ['Server'],
        querystring: Period,
      },
    },
    async ({ actor, query: { hours = 24 } }) => {
      if (!actor.role?.seesEveryDevice)
        throw new Refusal('forbidden', 'The traffic is that of all devices, and this role does not see them all')
      return traffic.over(hours * HOUR)
    },
  )

  app.get(
    '/overview/refusals',
    {
      config: { access: 'user' },
      schema: {
        summary: 'The latest refused publish and subscription of each login',
        tags: ['Server'],
        querystring: Period,
      },
    },
    async ({ actor, query: { hours = 24 } }) => {
      const isDevice = (name: string): boolean => principals.device(name) !== undefined
      const startTime = Math.max(runtime.clock.now() - hours * HOUR, 0)
      const entries = await audit.latestRefusals(
        { actions: ['mqtt.publish', 'mqtt.subscribe'], startTime, limit: MOST_REFUSALS },
        (name) => isAdmin(actor) || name === actor.name || (isDevice(name) && actor.role?.sees(name) === true),
      )
      return entries.map(({ timestamp, actor: name, action, details }) => {
        const { message } = details as { message: string }
        return { timestamp, name, isDevice: isDevice(name), action, message }
      })
    },
  )

  app.get(
    '/overview',
    {
      config: { access: 'user' },
      schema: { summary: 'Count devices, and the ends of commands over time', tags: ['Server'], querystring: Period },
    },
    async ({ actor, query: { hours = 24 } }) => {
      const seen = devices.all().filter(({ name }) => actor.role?.sees(name))
      const online = seen.filter((device) => deviceViews.isOnline(device)).length
      return { devices: { total: seen.length, online }, outcomes: await outcomes.over(actor, hours * HOUR) }
    },
  )
}
