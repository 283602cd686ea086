import { Type } from 'typebox'
import { HOUR } from '../../common/clock.js'
import { Closed } from '../../common/shapes.js'
import type { Api, Services } from '../api.js'

const Period = Closed({
  hours: Type.Optional(Type.Integer({ minimum: 1, maximum: 720, description: '24 unless given' })),
})

export function overviewRoutes(app: Api, { devices, deviceViews, outcomes }: Services): void {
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
