import type { ServerCertificate } from '../../access/certificates/server-certificate.js'
import type { Api } from '../../api/api.js'
import { Refusal } from '../../common/errors.js'
import { Closed } from '../../common/shapes.js'
import { quote } from '../../common/text.js'
import { isoTime } from '../../common/time.js'
import { Type } from '../../common/typebox.js'
import { hostList } from '../settings/kinds.js'
import type { Backups } from './backups.js'
import type { Disks } from './disks.js'
import type { Doctor } from './doctor.js'

const tags = ['Server']

const Visit = Closed({
  time: Type.Optional(Type.Integer({ description: "The caller's clock, in epoch milliseconds" })),
  names: Type.Optional(Type.String({ description: 'What devices dial, with commas between' })),
})
const NewKey = Closed({ newCa: Type.Optional(Type.Boolean({ description: 'Replaces the CA too' })) })

interface Parts {
  backups: Backups
  disks: Disks
  doctor: Doctor
  certificate: ServerCertificate
}

export function upkeepRoutes(app: Api, { backups, disks, doctor, certificate }: Parts): void {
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
      config: { audit: { action: 'backup.save' } },
      schema: { summary: "Make a backup in the server's folder now", tags },
    },
    async (_, reply) => {
      const made = await backups.make()
      reply.status(201)
      return made
    },
  )

  app.get(
    '/doctor',
    { schema: { summary: 'Check the server, and say what to do', tags, querystring: Visit } },
    async ({ query: { time, names: typed = '' } }) => {
      const names = hostList.read(typed)
      if (!names)
        throw new Refusal('invalid_request', `What devices dial must be ${hostList.expected}, not ${quote(typed)}`)
      return doctor.examine({ time, names })
    },
  )

  app.post(
    '/server-key',
    {
      config: { audit: { action: 'server-key.replace' } },
      schema: { summary: "Replace the server's TLS keys", tags, body: NewKey },
    },
    async ({ body }) => ({ pins: await certificate.replaceKeys(body), caPem: certificate.caPem }),
  )
}
