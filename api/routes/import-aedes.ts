import { AedesImport } from '../../broker/port.js'
import type { Api, Services } from '../api.js'
import { MAX_IMPORT_BYTES } from './import.js'

export function aedesImportRoutes(app: Api, { broker, audit }: Services): void {
  const summary = 'Add what "signalbox import aedes" has read, all or nothing'
  app.post(
    '/import/aedes',
    { bodyLimit: MAX_IMPORT_BYTES, schema: { summary, tags: ['Workspace'], body: AedesImport } },
    ({ body, actor }) =>
      broker.importAedes(body, (change, { notCarriedOver, ...counts }) => {
        const details = { ...counts, notCarriedOver: notCarriedOver.length }
        audit.stage(change, { actor: actor.name, action: 'aedes.import', target: body.owner, details })
      }),
  )
}
