import { Refusal } from '../../../common/errors.js'
import { Closed } from '../../../common/shapes.js'
import { quote } from '../../../common/text.js'
import { Type } from '../../../common/typebox.js'
import type { PlatformHost } from '../../platform.js'
import { certificateLogin } from './certificate-login.js'
import { AWS_ROUTE, tags } from './conventions.js'
import { publishRoute } from './publish.js'
import { retainedRoutes } from './retained.js'

const Disconnecting = Closed({
  cleanSession: Type.Optional(Type.Boolean({ description: 'Ends its stored session too' })),
  preventWillMessage: Type.Optional(Type.Boolean()),
})

/** The routes of AWS's `iot-data` API, beside those of the shadows. */
export function attachDataPlane({ http, broker, access, router }: PlatformHost): void {
  http.requestLogins.set('certificate', certificateLogin(access, router.activity))
  publishRoute(http, broker)
  retainedRoutes(http, broker)

  http.delete(
    '/connections/:clientId',
    {
      config: { ...AWS_ROUTE, audit: { action: 'client.disconnect' } },
      schema: {
        summary: 'Disconnect an MQTT client',
        tags,
        params: Type.Object({ clientId: Type.String() }),
        querystring: Disconnecting,
      },
    },
    async ({ params: { clientId }, query }) => {
      if (await broker.disconnect(clientId, { endSession: query.cleanSession, dropWill: query.preventWillMessage }))
        return {}
      throw new Refusal('unknown_client', `No client is connected as ${quote(clientId)}`)
    },
  )
}
