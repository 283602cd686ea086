import { HOUR } from '../../common/clock.js'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { Type } from '../../common/typebox.js'
import type { Api, Services } from '../api.js'
import { TrafficHistory } from '../live/traffic-history.js'

const Period = Closed({
  hours: Type.Optional(Type.Integer({ minimum: 1, maximum: 720, description: '24 unless given' })),
})

export function overviewRoutes(app: Api, services: Services): void {
  const { devices, deviceViews, outcomes } = services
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
