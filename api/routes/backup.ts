import { finished, Readable } from 'node:stream'
import { MINUTE } from '../../common/clock.js'
import { messageOf, Refusal } from '../../common/errors.js'
import type { Entry } from '../../persistence/backend.js'
import { encodeBackup, headerOfNow } from '../../persistence/backup/file-format.js'
import type { Api, Services } from '../api.js'
import { auditEventOf } from '../audit-trail.js'

const schema = { summary: 'Download a backup of all data, keys included', tags: ['Server'] }

export function backupRoutes(app: Api, services: Services): void {
  const { runtime, audit, workspace } = services
  let isBusy = false

  app.get('/backup', { schema, exposeHeadRoute: false }, async (request, reply) => {
    // Each one costs Redis a copy of all data.
    if (isBusy) throw new Refusal('conflict', 'Another backup is under way; try again when it has ended')
    isBusy = true
    const snapshot = runtime.store.snapshot()
    finished(reply.raw, () => {
      isBusy = false
      snapshot.return(undefined).catch(() => {})
    })
    await audit.record(auditEventOf(request, services))
    const header = headerOfNow(runtime.clock, workspace)
    // Read before the status is sent, so that a store that is away gives a proper error.
    const first = await snapshot.next().catch((error) => {
      throw new Refusal('store_unavailable', `The store cannot be copied: ${messageOf(error)}`)
    })
    async function* pages(): AsyncGenerator<Entry[]> {
      try {
        if (!first.done) yield first.value
        yield* snapshot
      } catch (err) {
        runtime.log.warn({ err }, 'A backup was cut off')
        throw err
      }
    }
    // A reader that stalls must not hold the snapshot for good.
    request.socket.setTimeout(MINUTE)
    reply.type('application/octet-stream').header('cache-control', 'no-store')
    return reply.send(Readable.from(encodeBackup(header, pages()), { objectMode: false }))
  })
}
