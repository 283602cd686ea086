import { type Bridge, NewBridge } from '../../../broker/port.js'
import { type Resource, unlessEmpty } from '../resource.js'

export const bridges: Resource<typeof NewBridge, Bridge> = {
  section: 'bridges',
  kind: 'bridge',
  key: 'name',
  schema: NewBridge,
  open: ({ broker: { bridges } }) => ({
    load: () => bridges.records(),
    entryOf: (bridge) => {
      const { name, url, username, password, clientId, caPem, certificatePem, privateKeyPem, protocolVersion } = bridge
      const topics = bridge.topics.map(({ localPrefix, remotePrefix, ...topic }) => ({
        ...topic,
        localPrefix: unlessEmpty(localPrefix),
        remotePrefix: unlessEmpty(remotePrefix),
      }))
      return { name, url, username, password, clientId, caPem, certificatePem, privateKeyPem, protocolVersion, topics }
    },
    draft: (entry, old) =>
      bridges.draft({
        password: entry.username ? old?.password : undefined,
        privateKeyPem: entry.certificatePem ? old?.privateKeyPem : undefined,
        ...entry,
      }),
    stage: (bridge, _old, { change }) => bridges.stageDraft(change, bridge.name, bridge),
    remove: ({ name }, { change }) => bridges.stageDraft(change, name, undefined),
  }),
}
