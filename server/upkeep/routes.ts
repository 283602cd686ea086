import type { Api } from '../../api/api.js'
import { isoTime } from '../../common/time.js'
import type { Backups } from './backups.js'
import type { Disks } from './disks.js'

const tags = ['Server']

export function upkeepRoutes(app: Api, { backups, disks }: { backups: Backups; disks: Disks }): void {
  app.get(
    '/backups',
    { schema: { summary: "The server's last backup and its next, and the room on its disks", tags } },
    async () => {
      const measured = await disks.measure()
      const { plan, last = null, failure = null } = backups.state
      return {
        schedule: plan?.cron ?? null,
        nextAt: plan ? isoTime(plan.nextAt) : null,
        last,
        failure,
        disks: measured,
      }
    },
  )

  app.post(
    '/backups',
    {
      config: { audit: { action: 'backup.create' } },
      schema: { summary: "Make a backup in the server's folder now", tags },
    },
    async (_, reply) => {
      const made = await backups.make()
      reply.status(201)
      return made
    },
  )
}
