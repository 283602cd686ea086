import { DAY, SECOND } from '../../../common/clock.js'
import type { PlatformHost } from '../../platform.js'
import { JobDelivery } from './delivery.js'
import { aws } from './dialect.js'
import { JobNotifications } from './notifications.js'
import { JobService } from './service.js'

/** AWS IoT Jobs: each command to a device of the dialect `aws` is a job with one execution. */
export async function attachJobs({ addDialect, start, runtime, broker, access, router }: PlatformHost): Promise<void> {
  const { principals, actors } = access
  const { queues, offersChanged, responses, activity } = router
  const delivery = new JobDelivery({ runtime, queues })
  const notifications = new JobNotifications({
    runtime,
    broker,
    principals,
    queues,
    offersChanged,
    delivery,
  })
  const service = new JobService({ runtime, broker, principals, actors, queues, responses, activity, delivery })
  await start(notifications, service)
  addDialect({
    ...aws,
    fetching: { expireAfter: (30 * DAY) / SECOND, announce: (...args) => notifications.announce(...args) },
  })
}
